# The real-driver tests and the C programs on Mesa's drivers for GPUs, under sid's validation layer.
. scripts/platforms/sid-root.sh
. scripts/platforms/environment.sh

install_packages g++ valgrind cmake pkg-config libvulkan-volk-dev
grep -E '^(mesa-vulkan-drivers|vulkan-validationlayers)\s' "$SID/versions"

# A shim needs sid's libc, so LD_PRELOAD would break the compilers that the tests start. This Python
# links to a name instead, which LD_LIBRARY_PATH resolves to one shim or another.
shimmed=$SID/usr/bin/python-drm-shim
cp "$SID_PYTHON" "$shimmed"
patchelf --add-needed libchosen_drm_shim.so "$shimmed"
export LD_LIBRARY_PATH=$CACHE/drm-shim VK_LAYER_PATH=$SID/usr/share/vulkan/explicit_layer.d
export MESA_SHADER_CACHE_DISABLE=true
mkdir -p "$LD_LIBRARY_PATH"

environment= failed=()
for name in ${PYVMA_DRIVERS:-$(awk '!/^#/ { print $1 }' scripts/platforms/drivers.txt)}; do
    read -r _ manifest shim chip < <(grep "^$name " scripts/platforms/drivers.txt) ||
        { echo "scripts/platforms/drivers.txt has no driver called $name" >&2 && exit 2; }
    ln -sf "$SID_LIBRARIES/$shim" "$LD_LIBRARY_PATH/libchosen_drm_shim.so"
    [ -n "$environment" ] || make_environment "$shimmed" drm-shim
    echo "== $name"
    # Plain assertions, since pytest would take minutes to describe the copies that never arrive.
    env $chip VK_DRIVER_FILES="$SID/usr/share/vulkan/icd.d/$manifest" PYVMA_TEST_DRM_SHIM="$name" \
        PYVMA_TEST_LAUNCHER="'$SID_LINKER' --library-path '$SID_LIBRARIES' --preload $shim" \
        PATH="$environment/bin:$PATH" "$environment/bin/python" -m pytest -q -W error --timeout 300 \
        -m real_driver --assert=plain -rfE "$@" || failed+=("$name")
done
[ ${#failed[@]} -eq 0 ] || { echo "failed on: ${failed[*]}" >&2 && exit 1; }
