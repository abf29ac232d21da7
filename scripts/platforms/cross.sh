# Puts a Rust compiler for any target on PATH. Debian ships the source of its standard library,
# which `cargo -Zbuild-std` compiles for the target, so rustup's downloads are not needed.

RUST=$CACHE/rust

# The dependency of a Debian package whose name ends in a version.
dependency() {
    apt-cache depends "$1" | grep -o "$2[0-9.]*" | sort -u
}

unpack_rust() {
    local library package
    echo "== unpacking Debian's Rust"
    [ "$(id -u)" -ne 0 ] || apt-get update -qq
    rm -rf "$RUST"
    mkdir -p "$RUST"
    library=$(dependency libstd-rust-web-dev 'libstd-rust-web-[0-9]')
    (cd "$RUST" && apt-get download -qq -o "APT::Sandbox::User=$(id -un)" rustc-web rust-web-clippy \
        rust-web-src libstd-rust-web-dev "$library" "$(dependency "$library" libllvm)")
    for package in "$RUST"/*.deb; do
        dpkg-deb --extract "$package" "$RUST"
        rm "$package"
    done
    touch "$RUST/complete"
}

install_packages libedit2 libxml2 libz3-4 # for its LLVM
[ -e "$RUST/complete" ] || unpack_rust
export PATH=$RUST/usr/bin:$PATH RUSTC=$RUST/usr/bin/rustc RUSTC_BOOTSTRAP=1
export LD_LIBRARY_PATH=$RUST/usr/lib/x86_64-linux-gnu
export CARGO_TARGET_DIR=$CACHE/cross CARGO_PROFILE_DEV_DEBUG=false
rustc --version
