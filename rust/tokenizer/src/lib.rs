//! A model's `tokenizer.json` as a [`Splitter`], on the `fastokens` crate.

mod pool;
mod seams;
mod sentencepiece;
mod word_cache;

use bbmark_core::{Invalid, Splitter, Text};
use serde_json::Value;

use sentencepiece::SentencePiece;

/// From this length on, `fastokens` may share a text out among threads of its own.
const LONG_TEXT: usize = 1 << 15;
/// What a tokenizer's file says about anything but a text's own ids.
const UNUSED_STAGES: [&str; 4] = ["decoder", "padding", "post_processor", "truncation"];

/// It gives the ids that Hugging Face's `tokenizers` does, with no special tokens added.
pub struct Tokenizer {
    inner: fastokens::Tokenizer,
    sentencepiece: Option<SentencePiece>,
}

impl Tokenizer {
    /// Fails, and says why, for a kind of tokenizer that `fastokens` does not have.
    pub fn from_json(json: &str) -> Result<Self, String> {
        let mut definition: Value =
            serde_json::from_str(json).map_err(|error| error.to_string())?;
        let stages = definition.as_object_mut().ok_or("it is not a JSON object")?;
        stages.retain(|name, _| !UNUSED_STAGES.contains(&name.as_str()));
        let sentencepiece = SentencePiece::take_from(&mut definition);
        let inner =
            fastokens::Tokenizer::from_json(definition).map_err(|error| error.to_string())?;
        Ok(Self { inner, sentencepiece })
    }

    fn encode(&self, text: &str, ids: &mut Vec<u32>) -> Option<()> {
        match &self.sentencepiece {
            Some(sentencepiece) => sentencepiece.encode(&self.inner, text, ids),
            None => self.inner.encode(text).ok().map(|found| ids.extend(found)),
        }
    }
}

impl Splitter for Tokenizer {
    fn split(&self, text: Text, _: &mut Vec<u8>, ids: &mut Vec<u32>) -> Result<(), Invalid> {
        let text = text.repaired();
        let done = if text.len() < LONG_TEXT {
            self.encode(&text, ids)
        } else {
            pool::of_this_process()?.install(|| self.encode(&text, ids))
        };
        done.ok_or(Invalid("the tokenizer gave up on a document"))
    }
}
