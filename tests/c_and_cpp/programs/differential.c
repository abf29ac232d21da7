/* Makes seeded calls and prints all that VMA and we should agree on: differential GPU SEED STEPS.
 *
 * It prints no place outside linear pools, and no size or count of automatic blocks. Bytes are
 * checked here, so two allocations that overlap stop it. */

#include "gpu.h"

#define SAY(...) (printf(__VA_ARGS__), putchar('\n'))
#define U64 "%" PRIu64
#define UNIFORM VK_BUFFER_USAGE_UNIFORM_BUFFER_BIT
#define STAGING VK_BUFFER_USAGE_TRANSFER_SRC_BIT

static VmaAllocator vma;
static const VkPhysicalDeviceMemoryProperties* memory;
static uint64_t state;

static uint32_t below(uint32_t limit) {
    state = state * 6364136223846793005u + 1442695040888963407u;
    return (uint32_t)(state >> 33) % limit;
}

static void say_counts(const char* what, VmaStatistics counts) {
    SAY("%s: %u allocations, " U64 " bytes", what, counts.allocationCount, counts.allocationBytes);
    CHECK(counts.allocationBytes <= counts.blockBytes && (counts.blockCount > 0) == (counts.blockBytes > 0));
}

static void say_details(const char* what, VmaDetailedStatistics all) {
    say_counts(what, all.statistics);
    SAY("%s: sizes " U64 " to " U64, what, all.allocationSizeMin, all.allocationSizeMax);
    CHECK((all.unusedRangeCount == 0) == (all.unusedRangeSizeMin == VK_WHOLE_SIZE));
}

static void say_json(const char* what, char* text) {
    for (char* at = text; *at; at++) *at = *at == '\n' ? ' ' : *at;
    SAY("%s %s", what, text);
}

static uint32_t host_type(void) {
    const VmaAllocationCreateInfo host = wishes(VMA_MEMORY_USAGE_GPU_TO_CPU, 0);
    const VkBufferCreateInfo buffer = buffer_info(256, UNIFORM);
    uint32_t type;
    OK(vmaFindMemoryTypeIndexForBufferInfo(vma, &buffer, &host, &type));
    return type;
}

static VmaPool new_pool(VmaPoolCreateFlags flags, VkDeviceSize block_size, size_t least, size_t most) {
    const VmaPoolCreateInfo info = {host_type(), flags, block_size, least, most, 0.5f, 0, NULL};
    VmaPool pool;
    OK(vmaCreatePool(vma, &info, &pool));
    return pool;
}

static void describe_device(void) {
    VmaAllocatorInfo handles;
    const VkPhysicalDeviceProperties* properties;
    vmaGetAllocatorInfo(vma, &handles);
    CHECK(handles.instance == gpu.instance && handles.physicalDevice == gpu.physical_device);
    CHECK(handles.device == gpu.device);
    vmaGetPhysicalDeviceProperties(vma, &properties);
    SAY("device %s, pages of " U64, properties->deviceName, properties->limits.bufferImageGranularity);
    for (uint32_t type = 0; type < memory->memoryTypeCount; type++) {
        VkMemoryPropertyFlags flags;
        vmaGetMemoryTypeProperties(vma, type, &flags);
        SAY("memory type %u has flags %#x", type, flags);
    }
}

static void choose_types(void) {
    const VmaAllocationCreateFlags accesses[] = {0, 0x400, 0x800, 0x1400, 0x1800};
    const VkBufferCreateInfo buffers[] = {buffer_info(256, UNIFORM), buffer_info(256, STAGING)};
    const VkImageCreateInfo image = image_info(16, 16, VK_IMAGE_TILING_OPTIMAL);
    for (int usage = 0; usage <= VMA_MEMORY_USAGE_AUTO_PREFER_HOST; usage++) {
        for (size_t access = 0; access < COUNT(accesses); access++) {
            const VmaAllocationCreateInfo wish = wishes((VmaMemoryUsage)usage, accesses[access]);
            for (int sort = 0; sort < 4; sort++) {
                uint32_t type;
                const VkResult result = sort < 2    ? vmaFindMemoryTypeIndexForBufferInfo(vma, &buffers[sort], &wish, &type)
                                        : sort == 2 ? vmaFindMemoryTypeIndexForImageInfo(vma, &image, &wish, &type)
                                                    : vmaFindMemoryTypeIndex(vma, UINT32_MAX, &wish, &type);
                SAY("choice usage=%d flags=%#x sort=%d: %d %d", usage, wish.flags, sort, result, result ? -1 : (int)type);
            }
        }
    }
    for (int round = 0; round < 40; round++) {
        VmaAllocationCreateInfo wish = wishes(VMA_MEMORY_USAGE_UNKNOWN, 0);
        wish.requiredFlags = below(16) & below(16);
        wish.preferredFlags = below(16);
        wish.memoryTypeBits = below(2) * below(64);
        uint32_t type;
        const VkResult result = vmaFindMemoryTypeIndex(vma, below(64), &wish, &type);
        const VkMemoryPropertyFlags special =
            VK_MEMORY_PROPERTY_PROTECTED_BIT | VK_MEMORY_PROPERTY_LAZILY_ALLOCATED_BIT | VK_MEMORY_PROPERTY_RDMA_CAPABLE_BIT_NV;
        const bool is_special = !result && memory->memoryTypes[type].propertyFlags & special;
        SAY("choice by properties: %d %d%s", result, result ? -1 : (int)type, is_special ? " special" : "");
    }
}

#include "differential/churn.h"
#include "differential/offsets.h"
#include "differential/single_cases.h"

static int64_t reports, reported_bytes;

static VKAPI_ATTR void VKAPI_CALL on_allocate(VmaAllocator from, uint32_t type, VkDeviceMemory object, VkDeviceSize size, void* data) {
    CHECK(from == vma && type < memory->memoryTypeCount && object);
    reports++;
    *(int64_t*)data += (int64_t)size;
}

static VKAPI_ATTR void VKAPI_CALL on_free(VmaAllocator from, uint32_t type, VkDeviceMemory object, VkDeviceSize size, void* data) {
    on_allocate(from, type, object, -size, data);
}

int main(int count, char** arguments) {
    CHECK(count == 4);
    open_gpu(arguments[1]);
    state = strtoull(arguments[2], NULL, 10);
    const uint32_t steps = (uint32_t)atoi(arguments[3]);
    const VmaDeviceMemoryCallbacks callbacks = {on_allocate, on_free, &reported_bytes};
    VmaAllocatorCreateInfo info = allocator_info();
    info.pDeviceMemoryCallbacks = &callbacks;
    vma = new_allocator(info);
    vmaGetMemoryProperties(vma, &memory);

    describe_device();
    choose_types();
    churn(steps);
    for (Use use = STACK; use <= RING; use++) use_linearly(use, steps / 2);
    use_virtual_block(steps / 2);
    alias();
    meet_refusals();
    pass_ignored_values();
    outgrow_one_block();
    if (simulator) meet_driver_failures();
    fill_limited_heaps();

    static VmaTotalStatistics total;
    vmaCalculateStatistics(vma, &total);
    CHECK(reports > 10 && (VkDeviceSize)reported_bytes == total.total.statistics.blockBytes);
    vmaDestroyAllocator(vma);
    SAY("left: %" PRId64, reported_bytes);
    close_gpu();
}
