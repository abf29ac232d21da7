/* Part of differential.c. Linear pools, whose offsets are known, and virtual blocks. */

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
