/* Replays a workload through vk_mem_alloc.h. The benchmark links it once with VMA and once with us.
 * The structures are those of src/subjects/c_program.rs and src/workload/mod.rs. */

#include <stdbool.h>

#include "vk_mem_alloc.h"

#define EXPORT __attribute__((visibility("default")))

enum { ALLOCATE, FREE, REFUSE, FRAME };
enum { UPLOAD = 4, READBACK };

typedef struct {
    uint64_t size;
    uint32_t slot;
    uint8_t alignment_log2, image, hint, action;
} Op;

typedef struct {
    VmaAllocation allocation;
    VkBuffer buffer;
    VkImage image;
} Slot;

EXPORT VmaAllocator replay_open(PFN_vkGetInstanceProcAddr load, VkInstance instance, VkPhysicalDevice gpu,
                                VkDevice device, uint32_t version) {
    const VmaVulkanFunctions functions = {
        .vkGetInstanceProcAddr = load,
        .vkGetDeviceProcAddr = (PFN_vkGetDeviceProcAddr)load(instance, "vkGetDeviceProcAddr"),
    };
    const VmaAllocatorCreateInfo info = {
        .physicalDevice = gpu, .device = device, .pVulkanFunctions = &functions,
        .instance = instance, .vulkanApiVersion = version,
    };
    VmaAllocator allocator;
    return vmaCreateAllocator(&info, &allocator) == VK_SUCCESS ? allocator : NULL;
}

/* As src/subjects/resources.rs describes them. */
static VkResult create(VmaAllocator allocator, const Op* op, Slot* slot) {
    const VmaAllocationCreateInfo wishes = {.usage = VMA_MEMORY_USAGE_AUTO};
    if (!op->image) {
        const VkBufferCreateInfo info = {
            .sType = VK_STRUCTURE_TYPE_BUFFER_CREATE_INFO, .size = op->size, .usage = VK_BUFFER_USAGE_STORAGE_BUFFER_BIT,
        };
        return vmaCreateBuffer(allocator, &info, &wishes, &slot->buffer, &slot->allocation, NULL);
    }
    const uint32_t row_log2 = op->size <= 64 << 20 ? 12 : 16;
    const VkImageCreateInfo info = {
        .sType = VK_STRUCTURE_TYPE_IMAGE_CREATE_INFO, .imageType = VK_IMAGE_TYPE_2D, .format = VK_FORMAT_R8G8B8A8_UNORM,
        .extent = {1u << (row_log2 - 2), (uint32_t)((op->size - 1) >> row_log2) + 1, 1},
        .mipLevels = 1, .arrayLayers = 1, .samples = VK_SAMPLE_COUNT_1_BIT, .usage = VK_IMAGE_USAGE_SAMPLED_BIT,
    };
    return vmaCreateImage(allocator, &info, &wishes, &slot->image, &slot->allocation, NULL);
}

static VkResult allocate(VmaAllocator allocator, const Op* op, Slot* slot) {
    const uint32_t type = op->hint == UPLOAD ? 1 : op->hint == READBACK ? 2 : 0;
    const VkMemoryRequirements needs = {op->size, (VkDeviceSize)1 << op->alignment_log2, 1u << type};
    const VmaAllocationCreateInfo wishes = {0};
    return vmaAllocateMemory(allocator, &needs, &wishes, &slot->allocation, NULL);
}

static void end(VmaAllocator allocator, Slot* slot) {
    if (slot->image) {
        vmaDestroyImage(allocator, slot->image, slot->allocation);
    } else {
        vmaDestroyBuffer(allocator, slot->buffer, slot->allocation);
    }
    *slot = (Slot){0};
}

/* Returns how many requests failed. */
EXPORT size_t replay_run(VmaAllocator allocator, Slot* slots, const Op* ops, size_t count, bool is_bare) {
    size_t failed = 0;
    for (const Op* op = ops; op < ops + count; op++) {
        if (op->action == FREE) {
            end(allocator, &slots[op->slot]);
        } else if (op->action == FRAME) {
            vmaSetCurrentFrameIndex(allocator, (uint32_t)op->size);
        } else {
            failed += (is_bare ? allocate : create)(allocator, op, &slots[op->slot]) != VK_SUCCESS;
        }
    }
    return failed;
}

EXPORT void replay_place(VmaAllocator allocator, const Slot* slot, VkDeviceMemory* memory, VkDeviceSize* offset) {
    VmaAllocationInfo info;
    vmaGetAllocationInfo(allocator, slot->allocation, &info);
    *memory = info.deviceMemory;
    *offset = info.offset;
}

EXPORT void replay_close(VmaAllocator allocator, Slot* slots, size_t count) {
    for (size_t i = 0; i < count; i++) end(allocator, &slots[i]);
    vmaDestroyAllocator(allocator);
}
