# Debian sid's CPython, Mesa and validation layer, unpacked beside the system and never installed.
. scripts/platforms/suite.sh

SID=$CACHE/sid
SID_LIBRARIES=$SID/usr/lib/x86_64-linux-gnu
SID_LINKER=$SID_LIBRARIES/ld-linux-x86-64.so.2
SID_PYTHON=$SID/usr/bin/python3
SID_PACKAGES=(python3 libvulkan1 mesa-vulkan-drivers mesa-drm-shim vulkan-validationlayers)

unpack_sid() {
    local package
    echo "== unpacking Debian sid"
    rm -rf "$SID"
    mkdir -p "$SID"
    open_suite sid
    suite_apt -o APT::Default-Release=sid install --yes --download-only --no-install-recommends "${SID_PACKAGES[@]}"
    for package in "$SUITE_STATE"/archives/*.deb; do
        dpkg-deb --extract "$package" "$SID"
        dpkg-deb --show "$package" >>"$SID/versions"
    done
    rm -rf "$SUITE_STATE"
    # This Python and all that it loads get sid's libraries; the programs that it starts do not.
    patchelf --set-interpreter "$SID_LINKER" "$(realpath "$SID_PYTHON")"
    patchelf --force-rpath --set-rpath "$SID_LIBRARIES" "$(realpath "$SID_PYTHON")"
    patchelf --remove-rpath "$SID_LIBRARIES"/libLLVM.so.* # its own would hide that one
    echo "${SID_PACKAGES[*]}" >"$SID/complete"
}

install_packages patchelf
grep -qsxF "${SID_PACKAGES[*]}" "$SID/complete" || unpack_sid
