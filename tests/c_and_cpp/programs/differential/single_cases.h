/* Part of differential.c. Aliases, refusals, failures and limits. */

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
