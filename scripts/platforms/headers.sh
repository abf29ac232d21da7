# The C interface against the versions of VMA's header that CI lacks, from crates and from Debian.
. scripts/platforms/environment.sh
. scripts/platforms/suite.sh

install_packages g++ valgrind cmake pkg-config libvulkan-volk-dev
headers=$CACHE/headers
if [ ! -e "$headers/complete" ]; then
    rm -rf "$headers"
    mkdir -p "$headers"
    for crate in vk-mem-alloc@0.1.1 vulkanalia-vma@0.1.0; do
        cargo info --quiet $crate >/dev/null
        mkdir "$headers/$crate"
        tar -xf "${CARGO_HOME:-$HOME/.cargo}"/registry/cache/*/"${crate/@/-}.crate" -C "$headers/$crate"
    done
    for suite in trixie sid; do
        open_suite $suite
        (cd "$SUITE_STATE/archives" && suite_apt download libvulkan-memory-allocator-dev)
        dpkg-deb --extract "$SUITE_STATE"/archives/*.deb "$headers/$suite"
    done
    rm -rf "$SUITE_STATE"
    touch "$headers/complete"
fi

make_environment python
mapfile -t found < <(find "$headers" -type f -name vk_mem_alloc.h | sort)
[ ${#found[@]} -eq 4 ]
for header in "${found[@]}"; do
    echo "== VMA $(grep -m1 -oP '<b>Version \K[0-9.]+' "$header")"
    # The other tests call what only 3.3 has, or compare with its choices.
    VMA_INCLUDE=$(dirname "$header") "$environment/bin/python" -m pytest -q -W error \
        tests/c_and_cpp/test_c_adoption.py
done
