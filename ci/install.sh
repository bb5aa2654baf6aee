#!/bin/bash
# Installs what is missing to build and run flashrig ("run"), or also to test it ("test").
set -euo pipefail

missing=()
# need COMMAND PACKAGE...
need() { command -v "$1" >/dev/null || missing+=("${@:2}"); }

need cc build-essential
need make make
need mmdebstrap mmdebstrap
command -v cargo >/dev/null || need rustup rustup
compgen -G '/usr/share/keyrings/debian-archive-trixie*' >/dev/null || missing+=(debian-archive-keyring)
if [[ $1 == test ]]; then
    need shellcheck shellcheck
    need gdb gdb
fi

if ((${#missing[@]})); then
    if ! command -v apt-get >/dev/null; then
        echo "Please install: ${missing[*]}" >&2
        exit 1
    fi
    apt=(env DEBIAN_FRONTEND=noninteractive apt-get -q)
    ((EUID == 0)) || apt=(sudo "${apt[@]}")
    "${apt[@]}" update
    if [[ ${missing[*]} == *rustup* ]] && ! apt-cache show rustup >/dev/null 2>&1; then
        echo "Please install Rust 1.89 or later with rustup, which this system does not package." >&2
        exit 1
    fi
    "${apt[@]}" install -y --no-install-recommends "${missing[@]}"
fi

cargo --version >/dev/null 2>&1 || rustup default stable
if [[ $1 == test ]] && ! { cargo fmt --version && cargo clippy --version; } >/dev/null 2>&1; then
    rustup component add rustfmt clippy
fi
