# Sourced by dist.sh: what cross-building and testing for aarch64 need, from Debian's packages.
# They are unpacked under $cache; nothing is installed.

# unpack NAME ARCHITECTURE STATUS PACKAGE...: the packages, and those of their dependencies that
# the dpkg STATUS file does not list.
unpack() {
  local root=$cache/$1 architecture=$2 status=$3
  shift 3
  [ -e "$root/.done" ] && return
  mkdir -p "$cache/apt/lists/partial" "$root/debs/partial"
  local apt=(apt-get -qq -o "Dir::State::Lists=$cache/apt/lists" -o "Dir::Cache=$cache/apt"
    -o "Dir::Cache::Archives=$root/debs" -o "Dir::State::status=$status" -o Debug::NoLocking=true
    -o "APT::Architecture=$architecture" -o APT::Architectures::=amd64 -o APT::Architectures::=arm64)
  "${apt[@]}" update
  "${apt[@]}" install --download-only --no-install-recommends "$@"
  if [ "$architecture" = amd64 ]; then
    (cd "$root/debs" && "${apt[@]}" download libstd-rust-web-dev:arm64)
  fi
  for deb in "$root"/debs/*.deb; do dpkg -x "$deb" "$root"; done
  touch "$root/.done"
}

# Prints the path of a rustc that can build for aarch64. The compiler and its
# standard library must be one Debian build.
arm64_rustc() {
  if [ -d "$(rustc --print target-libdir --target aarch64-unknown-linux-gnu)" ]; then
    command -v rustc
    return
  fi
  unpack rust amd64 /var/lib/dpkg/status rustc-web >&2
  cat >"$cache/rust/rustc" <<WRAPPER
#!/bin/sh
LD_LIBRARY_PATH=$cache/rust/usr/lib/x86_64-linux-gnu exec $cache/rust/usr/bin/rustc --sysroot $cache/rust/usr "\$@"
WRAPPER
  chmod +x "$cache/rust/rustc"
  echo "$cache/rust/rustc"
}

arm64_python() {
  unpack arm64 arm64 /dev/null python3 libstdc++6 >&2
  qemu-aarch64 -L "$cache/arm64" "$cache/arm64/usr/bin/python3" "$@"
}
