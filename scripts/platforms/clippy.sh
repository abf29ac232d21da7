# Clippy for the systems that cannot be run here, and for the Python and C libraries on Windows.
. scripts/platforms/cross.sh

install_packages binutils-mingw-w64-x86-64 # even checking Windows' std runs dlltool
export PYO3_CROSS_PYTHON_VERSION=3.11
# For Android and MinGW, that lint misreads a thread-local that is already const. CI applies it.
lints=(-D warnings -A clippy::missing_const_for_thread_local)
for target in aarch64-apple-darwin aarch64-linux-android i686-unknown-linux-gnu x86_64-pc-windows-gnu; do
    echo "== clippy for $target"
    # By its path, since cargo would prefer rustup's.
    clippy=("$RUST/usr/bin/cargo-clippy" clippy --quiet --locked -Zbuild-std --target "$target")
    clippy+=(-p vma-core -p vma-sim -p vma-py)
    "${clippy[@]}" --all-targets -- "${lints[@]}"
    # The library alone: its example needs a C compiler for the target.
    "${clippy[@]}" -p vma-c -- "${lints[@]}"
done
