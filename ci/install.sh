#!/bin/bash
# Installs what is missing to build and run flashrig ("run"), or also to test it ("test").
#
# Where the Rust that will do is not the first on PATH, it links its folder to `toolchain` in cargo's
# target directory. The Makefile looks there first.
set -euo pipefail
cd "$(dirname "$0")/.."

oldest_rust=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
toolchain=$(realpath -m "${CARGO_TARGET_DIR:-target}")/toolchain
PATH=$toolchain:$PATH:$HOME/.cargo/bin

give_up() { echo "$1" >&2 && exit 1; }
has() { command -v "$1" >/dev/null; }
is_new_enough() { [[ $1 ]] && printf '%s\n' "$oldest_rust" "$1" | sort -CV; }
# will_do CARGO
will_do() { is_new_enough "$("$1" --version 2>/dev/null | cut -d' ' -f2)"; }
use() { mkdir -p "${toolchain%/*}" && ln -sfn "$1" "$toolchain" && hash -r; }

apt_get() {
    local apt=(env DEBIAN_FRONTEND=noninteractive apt-get -q)
    ((EUID == 0)) || apt=(sudo "${apt[@]}")
    "${apt[@]}" "$@"
}

update_once() {
    [[ ${is_updated:-} ]] || apt_get update
    is_updated=yes
}

install() {
    if ! has apt-get || { ((EUID != 0)) && ! has sudo; }; then
        give_up "Please have these installed: $*"
    fi
    update_once
    apt_get install -y --no-install-recommends --no-remove "$@"
}

# Ubuntu has a package for each version of Rust, whose programs are in a folder of their own.
install_rust() {
    local version=
    if has apt-get && { ((EUID == 0)) || has sudo; }; then
        update_once
        version=$(apt-cache pkgnames cargo-1. | sed -n 's/^cargo-\([0-9.]*\)$/\1/p' | sort -V | tail -n 1)
    fi
    if is_new_enough "$version"; then
        install {cargo,rustc,rustfmt}-"$version" "rust-$version-clippy"
        use "$(dpkg --listfiles "cargo-$version" | sed -n 's|/cargo$||p' | grep '/bin$')"
    elif [[ ${is_updated:-} ]] && ! has cargo && apt-cache show rustup &>/dev/null; then
        install rustup
    else
        give_up "Please install Rust $oldest_rust or later with rustup, which needs no root."
    fi
}

missing=()
# need COMMAND PACKAGE
need() { has "$1" || missing+=("$2"); }
need cc build-essential
need make make
# It only names the default mirror.
[[ ${FLASHRIG_MIRROR:-} ]] || need mmdebstrap mmdebstrap
if [[ $1 == test ]]; then
    need shellcheck shellcheck
    need gdb gdb
fi
((${#missing[@]} == 0)) || install "${missing[@]}"

if ! will_do cargo && will_do "$HOME/.cargo/bin/cargo"; then
    use "$HOME/.cargo/bin"
fi
will_do cargo || has rustup || install_rust
cargo --version &>/dev/null || rustup default stable
will_do cargo || give_up "flashrig needs Rust $oldest_rust or later; run: rustup update stable && rustup default stable"

if [[ $1 == test ]] && ! { cargo fmt --version && cargo clippy --version; } &>/dev/null; then
    has rustup || give_up "Please install rustfmt and clippy for $(cargo --version)."
    rustup component add rustfmt clippy
fi
