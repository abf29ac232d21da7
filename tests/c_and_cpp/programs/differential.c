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

/* Anything in any order ----------------------------------------------------------------------------- */

typedef struct {
    VmaAllocation allocation;
    VkBuffer buffer;
    VkImage image;
    VkBufferCreateInfo info;
    bool is_mappable;
    uint32_t maps;
    uint8_t mark;
} Item;

static Item items[64];
static VmaPool pools[3];

static void fill(Item* item) {
    const VkDeviceSize size = info_of(vma, item->allocation).size;
    item->mark = (uint8_t)below(256);
    /* Even around the copies, or VMA would flush memory that it has unmapped. */
    void* mapped;
    OK(vmaMapMemory(vma, item->allocation, &mapped));
    if (below(2)) {
        uint8_t* bytes = memset(malloc(size), item->mark, size);
        OK(vmaCopyMemoryToAllocation(vma, bytes, item->allocation, 0, size / 2));
        OK(vmaCopyMemoryToAllocation(vma, bytes, item->allocation, size / 2, size - size / 2));
        free(bytes);
    } else {
        memset(mapped, item->mark, size);
        OK(below(2) ? vmaFlushAllocation(vma, item->allocation, 0, VK_WHOLE_SIZE)
                    : vmaFlushAllocations(vma, 1, &item->allocation, NULL, NULL));
    }
    vmaUnmapMemory(vma, item->allocation);
}

static void verify(const Item* item) {
    const VmaAllocationInfo info = info_of(vma, item->allocation);
    uint8_t* bytes = malloc(info.size);
    if (info.pMappedData) {
        OK(vmaInvalidateAllocation(vma, item->allocation, 0, info.size / 2));
        const VkDeviceSize offset = info.size / 2, size = VK_WHOLE_SIZE;
        OK(vmaInvalidateAllocations(vma, 1, &item->allocation, &offset, &size));
        memcpy(bytes, info.pMappedData, info.size);
    } else {
        OK(vmaCopyAllocationToMemory(vma, item->allocation, 0, bytes, info.size));
    }
    CHECK(bytes[0] == item->mark && memcmp(bytes, bytes + 1, info.size - 1) == 0);
    free(bytes);
}

static void say_item(const Item* item) {
    VmaAllocationInfo2 all;
    VkMemoryPropertyFlags flags;
    vmaGetAllocationInfo2(vma, item->allocation, &all);
    vmaGetAllocationMemoryProperties(vma, item->allocation, &flags);
    const VmaAllocationInfo info = all.allocationInfo;
    CHECK(flags == memory->memoryTypes[info.memoryType].propertyFlags && info.offset + info.size <= all.blockSize);
    SAY("item %d: type %u, " U64 " bytes, mapped %d, dedicated %u, data %p, name %s", (int)(item - items),
        info.memoryType, info.size, info.pMappedData != NULL, all.dedicatedMemory, info.pUserData,
        info.pName ? info.pName : "(none)");
}

static void create(Item* item) {
    const VmaAllocationCreateFlags options[] = {
        0, 0, 0, VMA_ALLOCATION_CREATE_MAPPED_BIT, VMA_ALLOCATION_CREATE_CAN_ALIAS_BIT,
        VMA_ALLOCATION_CREATE_DEDICATED_MEMORY_BIT, VMA_ALLOCATION_CREATE_USER_DATA_COPY_STRING_BIT,
        VMA_ALLOCATION_CREATE_STRATEGY_MIN_MEMORY_BIT | VMA_ALLOCATION_CREATE_STRATEGY_MIN_TIME_BIT,
        VMA_ALLOCATION_CREATE_STRATEGY_MIN_OFFSET_BIT, VMA_ALLOCATION_CREATE_WITHIN_BUDGET_BIT};
    const uint32_t way = below(8), pool = below(COUNT(pools) + 3);
    VmaAllocationCreateInfo wish = wishes(VMA_MEMORY_USAGE_GPU_TO_CPU, options[below(COUNT(options))]);
    char name[] = "copied \"name\"";
    wish.pUserData = wish.flags & VMA_ALLOCATION_CREATE_USER_DATA_COPY_STRING_BIT ? name : (void*)(uintptr_t)below(3);
    item->is_mappable = way >= 2;
    if (way < 2) {
        wish.usage = way == 0 ? VMA_MEMORY_USAGE_AUTO : VMA_MEMORY_USAGE_GPU_ONLY;
        wish.flags &= ~VMA_ALLOCATION_CREATE_MAPPED_BIT;
    } else if (pool < COUNT(pools) && !(wish.flags & VMA_ALLOCATION_CREATE_DEDICATED_MEMORY_BIT)) {
        wish.pool = pools[pool];
    }
    item->info = buffer_info(1 + below(1u << (4 + below(13))), UNIFORM);
    const VkImageCreateInfo image = image_info(1 + below(128), 64, VK_IMAGE_TILING_OPTIMAL);
    /* VMA reports such an allocation's size rounded up to a small bufferImageGranularity. */
    const VkMemoryRequirements needs = {(item->info.size + 255) / 256 * 256, below(2) << below(9), UINT32_MAX};
    VmaAllocationInfo info;
    if (way == 0) {
        OK(vmaCreateImage(vma, &image, &wish, &item->image, &item->allocation, &info));
    } else if (way == 1) {
        OK(VK(vkCreateImage)(gpu.device, &image, NULL, &item->image));
        OK(vmaAllocateMemoryForImage(vma, item->image, &wish, &item->allocation, &info));
        OK(below(2) ? vmaBindImageMemory(vma, item->allocation, item->image)
                    : vmaBindImageMemory2(vma, item->allocation, 0, item->image, NULL));
    } else if (way == 2) {
        OK(vmaAllocateMemory(vma, &needs, &wish, &item->allocation, &info));
    } else if (way == 3) {
        OK(VK(vkCreateBuffer)(gpu.device, &item->info, NULL, &item->buffer));
        OK(vmaAllocateMemoryForBuffer(vma, item->buffer, &wish, &item->allocation, &info));
        OK(vmaBindBufferMemory(vma, item->allocation, item->buffer));
    } else if (way == 4) {
        OK(vmaCreateBufferWithAlignment(vma, &item->info, &wish, 4096, &item->buffer, &item->allocation, &info));
        CHECK(info.offset % 4096 == 0);
    } else if (way == 5) {
        wish.flags |= VMA_ALLOCATION_CREATE_DONT_BIND_BIT;
        OK(vmaCreateBuffer(vma, &item->info, &wish, &item->buffer, &item->allocation, &info));
        OK(vmaBindBufferMemory2(vma, item->allocation, 0, item->buffer, NULL));
    } else {
        OK(vmaCreateBuffer(vma, &item->info, &wish, &item->buffer, &item->allocation, &info));
    }
    name[0] = '?';
    const VmaAllocationInfo asked = info_of(vma, item->allocation);
    CHECK(info.deviceMemory == asked.deviceMemory && info.offset == asked.offset && info.size == asked.size);
    CHECK(info.pMappedData == asked.pMappedData && info.pUserData == asked.pUserData && info.pName == asked.pName);
    if (item->is_mappable) fill(item);
}

static void destroy(Item* item) {
    if (item->is_mappable) verify(item);
    for (; item->maps > 0; item->maps--) vmaUnmapMemory(vma, item->allocation);
    if (item->image) {
        vmaDestroyImage(vma, item->image, item->allocation);
    } else if (below(2)) {
        vmaDestroyBuffer(vma, item->buffer, item->allocation);
    } else {
        vmaFreeMemory(vma, item->allocation);
        VK(vkDestroyBuffer)(gpu.device, item->buffer, NULL);
    }
    memset(item, 0, sizeof *item);
}

/* Copies through the host, or refuses. It draws no random number, since the moves differ. */
static void carry_out(VmaDefragmentationMove* move) {
    Item* item = items;
    while (item->allocation != move->srcAllocation) CHECK(++item < items + COUNT(items));
    if (!item->is_mappable || item->mark % 8 == 0) {
        move->operation = VMA_DEFRAGMENTATION_MOVE_OPERATION_IGNORE;
        return;
    }
    void *from, *to;
    OK(vmaMapMemory(vma, move->srcAllocation, &from));
    OK(vmaMapMemory(vma, move->dstTmpAllocation, &to));
    OK(vmaInvalidateAllocation(vma, move->srcAllocation, 0, VK_WHOLE_SIZE));
    memcpy(to, from, info_of(vma, move->dstTmpAllocation).size);
    OK(vmaFlushAllocation(vma, move->dstTmpAllocation, 0, VK_WHOLE_SIZE));
    vmaUnmapMemory(vma, move->srcAllocation);
    vmaUnmapMemory(vma, move->dstTmpAllocation);
    if (item->buffer) {
        VK(vkDestroyBuffer)(gpu.device, item->buffer, NULL);
        OK(vmaCreateAliasingBuffer(vma, move->dstTmpAllocation, &item->info, &item->buffer));
    }
}

static uint32_t all_moves;

static void defragment(void) {
    ZEROED(VmaDefragmentationInfo, info);
    info.flags = below(2) << below(3);
    info.pool = below(2) ? pools[below(2)] : NULL;
    info.maxAllocationsPerPass = below(4);
    info.maxBytesPerPass = below(2) * 32 * KIB;
    VmaDefragmentationContext context;
    VmaDefragmentationPassMoveInfo pass;
    VmaDefragmentationStats expected = {0, 0, 0, 0}, stats;
    OK(vmaBeginDefragmentation(vma, &info, &context));
    for (int round = 0; round < 20 && vmaBeginDefragmentationPass(vma, context, &pass) == VK_INCOMPLETE; round++) {
        VkDeviceSize bytes = 0;
        for (VmaDefragmentationMove* move = pass.pMoves; move < pass.pMoves + pass.moveCount; move++) {
            const VkDeviceSize size = info_of(vma, move->srcAllocation).size;
            carry_out(move);
            bytes += size;
            expected.allocationsMoved += move->operation == VMA_DEFRAGMENTATION_MOVE_OPERATION_COPY;
            expected.bytesMoved += move->operation == VMA_DEFRAGMENTATION_MOVE_OPERATION_COPY ? size : 0;
        }
        CHECK(!info.maxAllocationsPerPass || pass.moveCount <= info.maxAllocationsPerPass);
        CHECK(!info.maxBytesPerPass || bytes <= info.maxBytesPerPass);
        if (vmaEndDefragmentationPass(vma, context, &pass) == VK_SUCCESS) break;
    }
    vmaEndDefragmentation(vma, context, &stats);
    CHECK(stats.allocationsMoved == expected.allocationsMoved && stats.bytesMoved == expected.bytesMoved);
    all_moves += stats.allocationsMoved;
}

static void say_totals(void) {
    static VmaTotalStatistics total;
    VmaBudget budgets[VK_MAX_MEMORY_HEAPS];
    vmaCalculateStatistics(vma, &total);
    vmaGetHeapBudgets(vma, budgets);
    say_details("total", total.total);
    for (uint32_t type = 0; type < VK_MAX_MEMORY_TYPES; type += 1 + (type >= memory->memoryTypeCount) * 7)
        say_details("type", total.memoryType[type]);
    for (uint32_t heap = 0; heap < memory->memoryHeapCount; heap++) {
        CHECK(memcmp(&budgets[heap].statistics, &total.memoryHeap[heap].statistics, sizeof(VmaStatistics)) == 0);
        CHECK(budgets[heap].usage == budgets[heap].statistics.blockBytes);
        SAY("heap %u: budget " U64, heap, budgets[heap].budget);
    }
    for (size_t pool = 0; pool < COUNT(pools); pool++) {
        VmaStatistics counts;
        VmaDetailedStatistics details;
        const char* name;
        vmaGetPoolStatistics(vma, pools[pool], &counts);
        vmaCalculatePoolStatistics(vma, pools[pool], &details);
        vmaGetPoolName(vma, pools[pool], &name);
        /* VMA's quick count of a linear pool's allocations can be too low. */
        if (pool == 2) counts.allocationCount = details.statistics.allocationCount;
        CHECK(memcmp(&counts, &details.statistics, sizeof counts) == 0);
        say_details(name ? name : "unnamed pool", details);
    }
}

static void churn(uint32_t steps) {
    pools[0] = new_pool(0, 0, 0, 0);
    pools[1] = new_pool(VMA_POOL_CREATE_IGNORE_BUFFER_IMAGE_GRANULARITY_BIT, 128 * KIB, 1, 0);
    pools[2] = new_pool(VMA_POOL_CREATE_LINEAR_ALGORITHM_BIT, 256 * KIB, 0, 0);
    for (uint32_t step = 0; step < steps; step++) {
        Item* item = &items[below(COUNT(items))];
        const uint32_t action = below(16);
        const char* names[] = {NULL, "", "tab\t \\ \"quoted\"", "caf\xc3\xa9"};
        void* address;
        if (!item->allocation) {
            create(item);
        } else if (action < 7) {
            destroy(item);
            continue;
        } else if (action == 7) {
            vmaSetAllocationName(vma, item->allocation, names[below(COUNT(names))]);
        } else if (action == 8) {
            vmaSetAllocationUserData(vma, item->allocation, (void*)(uintptr_t)below(1u << 31));
        } else if (action == 9) {
            vmaSetPoolName(vma, pools[below(COUNT(pools))], names[below(2) * 3]);
            vmaSetCurrentFrameIndex(vma, step);
            say_totals();
        } else if (action == 10) {
            defragment();
        } else if (action < 14 && item->is_mappable) {
            OK(vmaMapMemory(vma, item->allocation, &address));
            CHECK(address == info_of(vma, item->allocation).pMappedData);
            item->maps++;
            verify(item);
        } else if (item->maps > 0) {
            vmaUnmapMemory(vma, item->allocation);
            item->maps--;
        }
        say_item(item);
    }
    CHECK(all_moves > 0);
    char* text;
    vmaBuildStatsString(vma, &text, VK_TRUE);
    say_json("dump", text);
    vmaFreeStatsString(vma, text);
    for (size_t i = 0; i < COUNT(items); i++)
        if (items[i].allocation) destroy(&items[i]);
    say_totals();
    for (size_t pool = 0; pool < COUNT(pools); pool++) vmaDestroyPool(vma, pools[pool]);
}

/* Linear pools and virtual blocks, whose offsets are known ------------------------------------------ */

typedef enum { STACK, DOUBLE_STACK, RING } Use;

/* Allocates from a linear pool and from a virtual block of the same size. */
static void use_linearly(Use use, uint32_t steps) {
    const VmaPool pool = new_pool(VMA_POOL_CREATE_LINEAR_ALGORITHM_BIT, 64 * KIB, 1, 1);
    const VmaVirtualBlockCreateInfo block_info = {64 * KIB, VMA_VIRTUAL_BLOCK_CREATE_LINEAR_ALGORITHM_BIT, NULL};
    VmaVirtualBlock block;
    OK(vmaCreateVirtualBlock(&block_info, &block));
    struct { VkBuffer buffer; VmaAllocation real; VmaVirtualAllocation virtual_one; } live[2][32];
    uint32_t counts[2] = {0, 0};
    for (uint32_t step = 0; step < steps || counts[0] + counts[1] > 0; step++) {
        const uint32_t upper = use == DOUBLE_STACK && below(2);
        if (step < steps && counts[upper] < COUNT(live[0]) && below(5) < 3) {
            const uint32_t at = counts[upper]++;
            const VkBufferCreateInfo buffer = buffer_info(1 + below(6000), UNIFORM);
            VmaAllocationCreateInfo wish = wishes(VMA_MEMORY_USAGE_UNKNOWN, upper * VMA_ALLOCATION_CREATE_UPPER_ADDRESS_BIT);
            wish.pool = pool;
            const VmaVirtualAllocationCreateInfo request = {buffer.size, 1u << below(9), wish.flags, NULL};
            VmaAllocationInfo info = {0};
            VkDeviceSize offset;
            const VkResult real = vmaCreateBuffer(vma, &buffer, &wish, &live[upper][at].buffer, &live[upper][at].real, &info);
            const VkResult other = vmaVirtualAllocate(block, &request, &live[upper][at].virtual_one, &offset);
            SAY("linear %d: %d at " U64 ", virtual %d at " U64, use, real, info.offset, other, offset);
        } else if (counts[upper] > 0) {
            const uint32_t at = use == RING ? 0 : counts[upper] - 1;
            vmaDestroyBuffer(vma, live[upper][at].buffer, live[upper][at].real);
            vmaVirtualFree(block, live[upper][at].virtual_one);
            memmove(&live[upper][at], &live[upper][at + 1], (--counts[upper] - at) * sizeof live[0][0]);
        }
    }
    CHECK(vmaIsVirtualBlockEmpty(block));
    vmaDestroyVirtualBlock(block);
    vmaDestroyPool(vma, pool);
}

static void use_virtual_block(uint32_t steps) {
    const VmaVirtualBlockCreateInfo block_info = {16 * MIB, 0, NULL};
    VmaVirtualBlock block;
    VmaVirtualAllocation live[32] = {0};
    OK(vmaCreateVirtualBlock(&block_info, &block));
    for (uint32_t step = 0; step < steps; step++) {
        VmaVirtualAllocation* one = &live[below(COUNT(live))];
        const VmaVirtualAllocationCreateInfo request = {
            below(20) ? 1 + below(9000) : 17 * MIB, below(2) << below(9), below(8) << 16, (void*)(uintptr_t)below(3)};
        VmaVirtualAllocationInfo info;
        VkDeviceSize offset;
        if (!*one) {
            const VkResult result = vmaVirtualAllocate(block, &request, one, &offset);
            SAY("virtual: %d, null %d, no offset %d", result, !*one, offset == UINT64_MAX);
            CHECK(result || !request.alignment || offset % request.alignment == 0);
        } else if (below(2)) {
            vmaSetVirtualAllocationUserData(block, *one, (void*)(uintptr_t)step);
        } else {
            vmaGetVirtualAllocationInfo(block, *one, &info);
            SAY("virtual: " U64 " bytes, data %p", info.size, info.pUserData);
            vmaVirtualFree(block, *one);
            *one = VK_NULL_HANDLE;
        }
    }
    VmaStatistics counts;
    VmaDetailedStatistics details;
    char* text;
    vmaBuildVirtualBlockStatsString(block, &text, VK_TRUE);
    say_json("virtual-dump", text);
    vmaFreeVirtualBlockStatsString(block, text);
    for (int round = 0; round < 2; round++) {
        vmaGetVirtualBlockStatistics(block, &counts);
        vmaCalculateVirtualBlockStatistics(block, &details);
        CHECK(memcmp(&counts, &details.statistics, sizeof counts) == 0 && counts.blockBytes == block_info.size);
        say_details(vmaIsVirtualBlockEmpty(block) ? "empty block" : "block", details);
        vmaClearVirtualBlock(block);
    }
    vmaDestroyVirtualBlock(block);
}

/* Single cases -------------------------------------------------------------------------------------- */

static void alias(void) {
    const VmaAllocationCreateInfo wish = wishes(VMA_MEMORY_USAGE_AUTO, VMA_ALLOCATION_CREATE_CAN_ALIAS_BIT);
    const VkImageCreateInfo large = image_info(512, 512, VK_IMAGE_TILING_OPTIMAL), small = image_info(8, 8, large.tiling);
    const VkBufferCreateInfo half = buffer_info(512 * KIB, UNIFORM);
    VmaAllocation allocation;
    VkImage image;
    VkBuffer buffer;
    OK(vmaCreateImage(vma, &large, &wish, &image, &allocation, NULL));
    vmaDestroyImage(vma, image, NULL);
    OK(vmaCreateAliasingImage(vma, allocation, &small, &image));
    vmaDestroyImage(vma, image, NULL);
    OK(vmaCreateAliasingImage2(vma, allocation, 512 * KIB, &small, &image));
    vmaDestroyImage(vma, image, NULL);
    OK(vmaCreateAliasingBuffer2(vma, allocation, 512 * KIB, &half, &buffer));
    vmaDestroyBuffer(vma, buffer, NULL);
    vmaDestroyBuffer(vma, VK_NULL_HANDLE, allocation);
}

static void try_buffer(const char* what, VkBufferCreateInfo info, VmaAllocationCreateInfo wish) {
    VkBuffer buffer = VK_NULL_HANDLE;
    VmaAllocation allocation = NULL;
    const VkResult result = vmaCreateBuffer(vma, &info, &wish, &buffer, &allocation, NULL);
    SAY("%s: %d, null %d %d", what, result, !buffer, !allocation);
    vmaDestroyBuffer(vma, buffer, allocation);
}

static void meet_refusals(void) {
    const VmaPool fixed = new_pool(0, 64 * KIB, 0, 2), linear = new_pool(VMA_POOL_CREATE_LINEAR_ALGORITHM_BIT, 0, 0, 0);
    const VkBufferCreateInfo small = buffer_info(256, UNIFORM);
    VmaAllocationCreateInfo wish = wishes(VMA_MEMORY_USAGE_AUTO, 0);
    try_buffer("empty", buffer_info(0, UNIFORM), wish);
    try_buffer("address without the flag", buffer_info(256, VK_BUFFER_USAGE_SHADER_DEVICE_ADDRESS_BIT), wish);
    wish.flags = VMA_ALLOCATION_CREATE_DEDICATED_MEMORY_BIT | VMA_ALLOCATION_CREATE_NEVER_ALLOCATE_BIT;
    try_buffer("dedicated and never", small, wish);
    wish.requiredFlags = VK_MEMORY_PROPERTY_HOST_VISIBLE_BIT | VK_MEMORY_PROPERTY_LAZILY_ALLOCATED_BIT;
    wish.flags = 0;
    try_buffer("no such type", small, wish);
    wish.pool = fixed;
    try_buffer("a pool overrides the properties", small, wish);
    try_buffer("larger than a block", buffer_info(65 * KIB, UNIFORM), wish);
    wish.flags = VMA_ALLOCATION_CREATE_DEDICATED_MEMORY_BIT;
    try_buffer("dedicated in fixed blocks", small, wish);
    wish.flags = VMA_ALLOCATION_CREATE_UPPER_ADDRESS_BIT;
    try_buffer("upper in TLSF", small, wish);
    wish.pool = linear;
    wish.flags = VMA_ALLOCATION_CREATE_NEVER_ALLOCATE_BIT;
    try_buffer("never, with no block", small, wish);

    VkMemoryRequirements needs = {16 * KIB, 256, UINT32_MAX};
    VmaAllocation pages[9];
    VmaAllocationInfo infos[9];
    wish.pool = fixed;
    wish.flags = VMA_ALLOCATION_CREATE_MAPPED_BIT;
    for (size_t count = 9; count >= 8; count--) {
        const VkResult result = vmaAllocateMemoryPages(vma, &needs, &wish, count, pages, infos);
        VmaStatistics counts;
        vmaGetPoolStatistics(vma, fixed, &counts);
        SAY("%zu pages: %d, null %d, mapped %d", count, result, !pages[0] && !pages[7], !result && infos[7].pMappedData);
        say_counts("pages", counts);
        vmaFreeMemoryPages(vma, count, pages);
    }
    wish = wishes(VMA_MEMORY_USAGE_AUTO, 0);
    SAY("automatic and bare: %d", vmaAllocateMemory(vma, &needs, &wish, pages, NULL));
    wish.usage = VMA_MEMORY_USAGE_UNKNOWN;
    needs.size = 0;
    SAY("empty and bare: %d", vmaAllocateMemory(vma, &needs, &wish, pages, NULL));
    const VkImageCreateInfo flat = image_info(4, 0, VK_IMAGE_TILING_OPTIMAL);
    VkImage image;
    SAY("empty image: %d", vmaCreateImage(vma, &flat, &wish, &image, pages, NULL));

    VmaPool pool;
    VmaPoolCreateInfo pool_info = {host_type(), 0, 0, 2, 1, 0, 0, NULL};
    SAY("more least than most blocks: %d", vmaCreatePool(vma, &pool_info, &pool));
    pool_info.memoryTypeIndex = memory->memoryTypeCount;
    pool_info.maxBlockCount = 0;
    SAY("pool of no type: %d", vmaCreatePool(vma, &pool_info, &pool));
    ZEROED(VmaDefragmentationInfo, defragmentation);
    VmaDefragmentationContext context;
    defragmentation.pool = linear;
    SAY("defragmenting a linear pool: %d", vmaBeginDefragmentation(vma, &defragmentation, &context));
    SAY("no margins: %d %d", vmaCheckCorruption(vma, UINT32_MAX), vmaCheckPoolCorruption(vma, fixed));
    vmaDestroyPool(vma, fixed);
    vmaDestroyPool(vma, linear);
    vmaDestroyPool(vma, NULL);
    vmaFreeMemory(vma, NULL);
}

/* Values that the documentation says are ignored. */
static void pass_ignored_values(void) {
    const VkBufferCreateInfo small = buffer_info(256, UNIFORM), addressed = buffer_info(256, 0x20000);
    VmaAllocationCreateInfo wish = wishes(VMA_MEMORY_USAGE_CPU_ONLY, 0x1000);
    uint32_t type;
    try_buffer("transfer instead, alone", small, wish);
    wish.flags = 0xC00 | 0x18;
    try_buffer("both accesses, and VMA 2's flags", small, wish);
    if (simulator) SAY("type for an address: %d", vmaFindMemoryTypeIndexForBufferInfo(vma, &addressed, &wish, &type));
    wish.pool = new_pool(0, 0, 0, 0);
    wish.usage = (VmaMemoryUsage)99;
    try_buffer("no usage, in a pool", small, wish);
    vmaDestroyPool(vma, wish.pool);
}

/* Without a block size, maxBlockCount leaves a pool its dedicated memory. */
static void outgrow_one_block(void) {
    const VkDeviceSize sizes[] = {KIB, 140 * MIB, 20 * MIB, 20 * MIB, KIB};
    VmaAllocationCreateInfo wish = wishes(VMA_MEMORY_USAGE_UNKNOWN, 0);
    VmaAllocation made[COUNT(sizes)];
    VmaStatistics counts;
    wish.pool = new_pool(0, 0, 0, 1);
    for (size_t i = 0; i < COUNT(sizes); i++) {
        const VkMemoryRequirements needs = {sizes[i], 256, UINT32_MAX};
        const VkResult result = vmaAllocateMemory(vma, &needs, &wish, &made[i], NULL);
        vmaGetPoolStatistics(vma, wish.pool, &counts);
        SAY("one block: %d, then %u objects of " U64 " bytes", result, counts.blockCount, counts.blockBytes);
    }
    vmaFreeMemoryPages(vma, COUNT(made), made);
    vmaDestroyPool(vma, wish.pool);
}

static void meet_driver_failures(void) {
    const VmaAllocationCreateFlags flags = VMA_ALLOCATION_CREATE_DEDICATED_MEMORY_BIT | VMA_ALLOCATION_CREATE_MAPPED_BIT;
    const struct { const char* name; VkResult result; } failures[] = {
        {"vkCreateBuffer", VK_ERROR_OUT_OF_HOST_MEMORY},
        {"vkAllocateMemory", VK_ERROR_OUT_OF_DEVICE_MEMORY},
        {"vkBindBufferMemory", VK_ERROR_OUT_OF_HOST_MEMORY},
        {"vkMapMemory", VK_ERROR_MEMORY_MAP_FAILED},
    };
    VmaAllocationCreateInfo wish = wishes(VMA_MEMORY_USAGE_UNKNOWN, flags);
    wish.pool = new_pool(0, 0, 0, 0);
    for (size_t i = 0; i < COUNT(failures); i++) {
        fail_calls(failures[i].name, 0, failures[i].result);
        try_buffer(failures[i].name, buffer_info(256, UNIFORM), wish);
        fail_calls(NULL, 0, VK_SUCCESS);
    }
    vmaDestroyPool(vma, wish.pool);
}

static void fill_limited_heaps(void) {
    VkDeviceSize limits[VK_MAX_MEMORY_HEAPS];
    for (size_t heap = 0; heap < COUNT(limits); heap++) limits[heap] = 8 * MIB;
    VmaAllocatorCreateInfo info = allocator_info();
    info.pHeapSizeLimit = limits;
    const VmaAllocator limited = new_allocator(info);
    const VkPhysicalDeviceMemoryProperties* shown;
    vmaGetMemoryProperties(limited, &shown);
    const VkMemoryRequirements needs = {MIB, 256, 1u << host_type()};
    const VmaAllocationCreateInfo wish = wishes(VMA_MEMORY_USAGE_UNKNOWN, 0);
    VmaAllocation made[9];
    for (size_t i = 0; i < COUNT(made); i++)
        SAY("heap of " U64 ": %d", shown->memoryHeaps[0].size, vmaAllocateMemory(limited, &needs, &wish, &made[i], NULL));
    vmaFreeMemoryPages(limited, COUNT(made) - 1, made);
    vmaDestroyAllocator(limited);
}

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
