# The Python and Rust tests on a current CPython, Mesa and validation layer. The
# layer checks synchronisation, as in every test, and best practices too.
. scripts/platforms/sid-root.sh
. scripts/platforms/environment.sh

grep -E '^(python3|mesa-vulkan-drivers|vulkan-validationlayers)\s' "$SID/versions"
make_environment "$SID_PYTHON"
export VK_DRIVER_FILES=$SID/usr/share/vulkan/icd.d/lvp_icd.json
export VK_LAYER_PATH=$SID/usr/share/vulkan/explicit_layer.d
export VK_KHRONOS_VALIDATION_VALIDATE_BEST_PRACTICES=true VK_KHRONOS_VALIDATION_REPORT_FLAGS=error,warn,perf

# The tests expect no messages, which means something only if advice would reach them.
"$environment/bin/python" -c '
import pyvma
with pyvma.Device.open(validation=True) as device, pyvma.Allocator(device) as allocator:
    print(device.name)
    allocator.create_buffer(4, 1, flags=pyvma.AllocationFlags.DEDICATED_MEMORY).destroy()
assert "small-dedicated-allocation" in "".join(device.validation_messages), "the layer gave no advice"'

VK_LAYER_MESSAGE_ID_FILTER=$(grep '^[^#]' scripts/platforms/best-practices.txt | paste -sd,)
export VK_LAYER_MESSAGE_ID_FILTER
run_tests "$@"
cargo test --quiet --locked --profile checked -p vma-core -p vma-sim --tests \
    --config "target.'cfg(all())'.runner = ['$SID_LINKER', '--library-path', '$SID_LIBRARIES']"
