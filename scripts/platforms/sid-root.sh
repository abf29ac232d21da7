# Debian sid's CPython, Mesa and validation layer, unpacked beside the system and never installed.

SID=$CACHE/sid
SID_LIBRARIES=$SID/usr/lib/x86_64-linux-gnu
SID_LINKER=$SID_LIBRARIES/ld-linux-x86-64.so.2
SID_PYTHON=$SID/usr/bin/python3

# Runs apt-get on the system's Debian mirror, with sid as its one suite and nothing installed.
sid_apt() {
    local state=$CACHE/sid-apt
    apt-get -qq -o "Dir::Etc::SourceList=$state/sources.list" -o Dir::Etc::SourceParts=- \
        -o "Dir::State::Lists=$state/lists" -o "Dir::State::Status=$state/status" \
        -o "Dir::Cache=$state" -o APT::Default-Release=sid -o "APT::Sandbox::User=$(id -un)" "$@"
}

unpack_sid() {
    local state=$CACHE/sid-apt mirror package
    echo "== unpacking Debian sid"
    mirror=$(apt-get indextargets --no-release-info --format '$(REPO_URI) $(RELEASE)' |
        awk -v suite="$(. /etc/os-release && echo "$VERSION_CODENAME")" '$2 == suite && !n++ { print $1 }')
    rm -rf "$state" "$SID"
    mkdir -p "$state"/{lists,archives}/partial "$SID"
    touch "$state/status"
    echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror sid main" >"$state/sources.list"
    sid_apt update --error-on=any
    sid_apt install --yes --download-only --no-install-recommends \
        python3 libvulkan1 mesa-vulkan-drivers vulkan-validationlayers
    for package in "$state"/archives/*.deb; do
        dpkg-deb --extract "$package" "$SID"
        dpkg-deb --show "$package" >>"$SID/versions"
    done
    rm -rf "$state"
    # This Python and all that it loads get sid's libraries; the programs that it starts do not.
    patchelf --set-interpreter "$SID_LINKER" "$(realpath "$SID_PYTHON")"
    patchelf --force-rpath --set-rpath "$SID_LIBRARIES" "$(realpath "$SID_PYTHON")"
    patchelf --remove-rpath "$SID_LIBRARIES"/libLLVM.so.* # its own would hide that one
    touch "$SID/complete"
}

install_packages patchelf
[ -e "$SID/complete" ] || unpack_sid
