# The Rust tests, built for Windows and run under Wine, which passes Vulkan on to lavapipe.
. scripts/platforms/cross.sh

target=x86_64-pc-windows-gnu
install_packages "${DRIVER_PACKAGES[@]}" gcc-mingw-w64-x86-64-win32 wine wine64 xvfb xauth

# -Zbuild-std leaves out the two objects that start and end a program.
objects=$RUST/usr/lib/rustlib/$target/lib
mkdir -p "$objects"
for name in rsbegin rsend; do
    [ -e "$objects/$name.o" ] || rustc --target $target --emit obj -o "$objects/$name.o" \
        "$RUST/usr/lib/rustlib/src/rust/library/rtstartup/$name.rs"
done

# Rust takes its random numbers from a library that Wine 8 lacks. An older function does the same.
mkdir -p "$CACHE/dlls"
printf 'EXPORTS\nProcessPrng = advapi32.SystemFunction036\n' >"$CACHE/dlls/random.def"
x86_64-w64-mingw32-gcc -shared -o "$CACHE/dlls/bcryptprimitives.dll" "$CACHE/dlls/random.def"

export WINEPREFIX=$CACHE/wine WINEPATH=$CACHE/dlls WINEDEBUG=-all CARGO_TARGET_X86_64_PC_WINDOWS_GNU_RUNNER=wine
# Wine offers no layers, so the tests must find a driver but do without validation.
export PYVMA_REQUIRE_DRIVER=1 PYVMA_TEST_WITHOUT_LAYER=1
wine --version
# Wine's Vulkan needs a display.
xvfb-run --auto-servernum bash -c "trap 'wineserver --wait' EXIT
    cargo test --quiet --locked -Zbuild-std --target $target -p vma-core -p vma-sim --tests"
