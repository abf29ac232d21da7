/* Part of differential.c. Anything in any order. */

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
