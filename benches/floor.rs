//! A whole detection, tail included, beside the bare SHA-256 compression that it cannot avoid.
//!
//!     cargo bench -p bbmark-core
//!
//! The portable kernel uses SHA instructions where there are any. To see it as a CPU without them
//! would, add `RUSTFLAGS='--cfg sha2_backend="soft"'`.

use std::hint::black_box;
use std::sync::Arc;
use std::time::Instant;

use bbmark_core::{Distribution, Documents, Kernel, Mark, Ragged, Workers, irwin_hall};

const DOCUMENTS: usize = 1000;
const LENGTH: usize = 250;
const NGRAMS: usize = DOCUMENTS * LENGTH;

fn nanoseconds_each(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64() * 1e9 / NGRAMS as f64
}

fn main() {
    let mut twister = rand_mt::Mt::new(0);
    let ids: Vec<u32> = (0..NGRAMS).map(|_| twister.next_u32() % 50_000).collect();
    let offsets: Vec<i64> = (0..=DOCUMENTS).map(|row| (row * LENGTH) as i64).collect();
    let documents = Documents::Ids(Ragged::new(&ids, &offsets).unwrap());
    let uniform = Arc::new(Distribution::new("uniform", 1.0).unwrap());

    let forced = std::env::var("BBMARK_KERNEL").ok();
    let is_wanted = |kernel: &Kernel| forced.as_deref().is_none_or(|name| name == kernel.name());
    for kernel in Kernel::available().into_iter().filter(is_wanted) {
        let mark = Mark::new(kernel, &["7".repeat(64)], 4, uniform.clone(), None).unwrap();
        let (blocks, mut seeds) = ([[7; 64]; 16], Default::default());
        let (mut floor, mut whole) = (f64::MAX, f64::MAX);
        for _ in 0..60 {
            floor = floor.min(nanoseconds_each(|| {
                for _ in 0..NGRAMS / blocks.len() {
                    kernel.compress(&[1; 8], black_box(&blocks), black_box(&mut seeds), |_| ());
                }
            }));
            whole = whole.min(nanoseconds_each(|| {
                let workers = Workers { threads: 1, poll: || Ok::<(), ()>(()) };
                let found = workers.score(&mark, documents).unwrap();
                for (&count, &sum) in found.counts.iter().zip(&found.totals) {
                    black_box(irwin_hall::log_tail(count as u64, sum));
                }
            }));
        }
        let (name, ratio) = (kernel.name(), whole / floor);
        println!(
            "{name:9} compression {floor:5.1} ns, whole detection {whole:5.1} ns an n-gram: {ratio:.2} times"
        );
    }
}
