/* What the differential program cannot ask of VMA 3.3, one case to a function: cases GPU CASE.
 * It is built with volk and with the Win32 extension. */

#include <fcntl.h>
#include <pthread.h>

#include "gpu.h"

#ifndef VMA_VERSION
VkResult vmaAllocateDedicatedMemory(VmaAllocator, const VkMemoryRequirements*, const VmaAllocationCreateInfo*, void*,
                                    VmaAllocation*, VmaAllocationInfo*);
VkResult vmaCreateDedicatedBuffer(VmaAllocator, const VkBufferCreateInfo*, const VmaAllocationCreateInfo*, void*,
                                  VkBuffer*, VmaAllocation*, VmaAllocationInfo*);
VkResult vmaCreateDedicatedImage(VmaAllocator, const VkImageCreateInfo*, const VmaAllocationCreateInfo*, void*,
                                 VkImage*, VmaAllocation*, VmaAllocationInfo*);
VkResult vmaGetMemoryWin32Handle2(VmaAllocator, VmaAllocation, VkExternalMemoryHandleTypeFlagBits, HANDLE, HANDLE*);
#endif

#define UNIFORM VK_BUFFER_USAGE_UNIFORM_BUFFER_BIT
#define DEDICATED VMA_ALLOCATION_CREATE_DEDICATED_MEMORY_BIT
#define MISUSE VK_ERROR_VALIDATION_FAILED_EXT
#define OPAQUE_WIN32 VK_EXTERNAL_MEMORY_HANDLE_TYPE_OPAQUE_WIN32_BIT

static VmaAllocator vma;

static void start(VmaAllocatorCreateInfo info) {
    vmaDestroyAllocator(vma);
    vma = new_allocator(info);
}

static VmaAllocation allocate(VkDeviceSize size, VmaAllocationCreateInfo wish) {
    const VkMemoryRequirements needs = {size, 256, UINT32_MAX};
    VmaAllocation allocation;
    OK(vmaAllocateMemory(vma, &needs, &wish, &allocation, NULL));
    return allocation;
}

static VmaAllocation readable(VmaAllocationCreateFlags flags) {
    return allocate(4096, wishes(VMA_MEMORY_USAGE_GPU_TO_CPU, flags));
}

static uint32_t allocation_count(void) {
    static VmaTotalStatistics total;
    vmaCalculateStatistics(vma, &total);
    return total.total.statistics.allocationCount;
}

/* A table whose vkAllocateMemory and vkCreateBuffer note what they are given. */
static struct {
    VkMemoryAllocateFlags flags;
    VkExternalMemoryHandleTypeFlags export_types;
    bool is_dedicated;
    float priority;
    const VkBufferCreateInfo* buffer;
} seen;

static VKAPI_ATTR VkResult VKAPI_CALL watch_allocate(VkDevice device, const VkMemoryAllocateInfo* info,
                                                     const VkAllocationCallbacks* callbacks, VkDeviceMemory* out) {
    seen.flags = seen.export_types = seen.is_dedicated = 0;
    seen.priority = -1;
    for (const VkBaseInStructure* link = info->pNext; link; link = link->pNext) {
        if (link->sType == VK_STRUCTURE_TYPE_MEMORY_ALLOCATE_FLAGS_INFO)
            seen.flags = ((const VkMemoryAllocateFlagsInfo*)link)->flags;
        if (link->sType == VK_STRUCTURE_TYPE_EXPORT_MEMORY_ALLOCATE_INFO)
            seen.export_types = ((const VkExportMemoryAllocateInfo*)link)->handleTypes;
        if (link->sType == VK_STRUCTURE_TYPE_MEMORY_PRIORITY_ALLOCATE_INFO_EXT)
            seen.priority = ((const VkMemoryPriorityAllocateInfoEXT*)link)->priority;
        seen.is_dedicated |= link->sType == VK_STRUCTURE_TYPE_MEMORY_DEDICATED_ALLOCATE_INFO;
    }
    return VK(vkAllocateMemory)(device, info, callbacks, out);
}

static VKAPI_ATTR VkResult VKAPI_CALL watch_create(VkDevice device, const VkBufferCreateInfo* info,
                                                   const VkAllocationCallbacks* callbacks, VkBuffer* out) {
    seen.buffer = info;
    return VK(vkCreateBuffer)(device, info, callbacks, out);
}

static VmaAllocatorCreateInfo watched(VmaAllocatorCreateFlags flags) {
    static VmaVulkanFunctions functions;
    VmaAllocatorCreateInfo info = allocator_info();
    info.flags = flags;
    OK(vmaImportVulkanFunctionsFromVolk(&info, &functions));
    functions.vkGetInstanceProcAddr = NULL;
    functions.vkGetDeviceProcAddr = NULL;
    functions.vkAllocateMemory = watch_allocate;
    functions.vkCreateBuffer = watch_create;
    info.pVulkanFunctions = &functions;
    return info;
}

/* Creates and destroys a buffer. */
static void try_buffer(VkBufferCreateInfo info, VmaAllocationCreateInfo wish) {
    VkBuffer buffer;
    VmaAllocation allocation;
    OK(vmaCreateBuffer(vma, &info, &wish, &buffer, &allocation, NULL));
    CHECK(seen.buffer == &info);
    vmaDestroyBuffer(vma, buffer, allocation);
}

/* Features ------------------------------------------------------------------------------------------ */

static void allocator_flags_reach_the_driver(void) {
    VmaAllocationCreateInfo wish = wishes(VMA_MEMORY_USAGE_AUTO, DEDICATED);
    wish.priority = 7;
    start(watched(0));
    try_buffer(buffer_info(256, UNIFORM), wish);
    CHECK(seen.flags == 0 && seen.priority == -1 && seen.is_dedicated);

    start(watched(VMA_ALLOCATOR_CREATE_BUFFER_DEVICE_ADDRESS_BIT | VMA_ALLOCATOR_CREATE_EXT_MEMORY_PRIORITY_BIT |
                  VMA_ALLOCATOR_CREATE_EXT_MEMORY_BUDGET_BIT));
    wish.priority = 0.25f;
    try_buffer(buffer_info(256, VK_BUFFER_USAGE_SHADER_DEVICE_ADDRESS_BIT), wish);
    CHECK(seen.flags == VK_MEMORY_ALLOCATE_DEVICE_ADDRESS_BIT && seen.priority == 0.25f);
    wish.flags = 0;
    wish.priority = 2;
    for (int round = 0; round < 2; round++) try_buffer(buffer_info(256, UNIFORM), wish);
    CHECK(seen.priority == 0.5f && !seen.is_dedicated);
    try_buffer(buffer_info(200 * MIB, UNIFORM), wish);
    CHECK(seen.priority == 1);

    VkPhysicalDeviceMemoryBudgetPropertiesEXT reported = {.sType = VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_MEMORY_BUDGET_PROPERTIES_EXT};
    VkPhysicalDeviceMemoryProperties2 all = {.sType = VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_MEMORY_PROPERTIES_2, .pNext = &reported};
    VmaBudget budgets[VK_MAX_MEMORY_HEAPS];
    const VkMemoryAllocateInfo outside = {VK_STRUCTURE_TYPE_MEMORY_ALLOCATE_INFO, NULL, 64 * MIB, 0};
    VkDeviceMemory memory;
    OK(vkAllocateMemory(gpu.device, &outside, NULL, &memory));
    vkGetPhysicalDeviceMemoryProperties2(gpu.physical_device, &all);
    vmaGetHeapBudgets(vma, budgets);
    vkFreeMemory(gpu.device, memory, NULL);
    CHECK(budgets[0].usage == budgets[0].statistics.blockBytes + 64 * MIB);
    CHECK(budgets[0].budget == reported.heapBudget[0] && budgets[0].budget != all.memoryProperties.memoryHeaps[0].size * 8 / 10);
}

static void vulkan_1_0_uses_the_extensions_that_are_flagged(void) {
    const VkBindBufferMemoryDeviceGroupInfo link = {.sType = VK_STRUCTURE_TYPE_BIND_BUFFER_MEMORY_DEVICE_GROUP_INFO};
    const VkBufferCreateInfo info = buffer_info(256, UNIFORM);
    const VmaAllocationCreateInfo wish = wishes(VMA_MEMORY_USAGE_AUTO, DEDICATED | VMA_ALLOCATION_CREATE_DONT_BIND_BIT);
    for (int is_flagged = 0; is_flagged < 2; is_flagged++) {
        start(watched(is_flagged * (VMA_ALLOCATOR_CREATE_KHR_DEDICATED_ALLOCATION_BIT | VMA_ALLOCATOR_CREATE_KHR_BIND_MEMORY2_BIT)));
        VkBuffer buffer;
        VmaAllocation allocation;
        OK(vmaCreateBuffer(vma, &info, &wish, &buffer, &allocation, NULL));
        CHECK(seen.is_dedicated == is_flagged);
        CHECK(vmaBindBufferMemory2(vma, allocation, 0, buffer, &link) == (is_flagged ? VK_SUCCESS : VK_ERROR_EXTENSION_NOT_PRESENT));
        vmaDestroyBuffer(vma, buffer, allocation);
    }
}

static void memory_is_exported_by_type_by_pool_and_by_call(void) {
    const VkExternalMemoryHandleTypeFlags fd = VK_EXTERNAL_MEMORY_HANDLE_TYPE_OPAQUE_FD_BIT, types[VK_MAX_MEMORY_TYPES] = {0, fd};
    VkExportMemoryAllocateInfo export_info = {VK_STRUCTURE_TYPE_EXPORT_MEMORY_ALLOCATE_INFO, NULL, fd};
    VmaAllocatorCreateInfo info = watched(0);
    info.pTypeExternalMemoryHandleTypes = types;
    start(info);
    VmaAllocationCreateInfo wish = wishes(VMA_MEMORY_USAGE_UNKNOWN, 0);
    for (uint32_t round = 0; round < 4; round++) {
        wish.memoryTypeBits = 1 << round % 2;
        wish.flags = round / 2 * DEDICATED;
        vmaFreeMemory(vma, allocate(256, wish));
        CHECK(seen.export_types == types[round % 2]);
    }
    for (uint32_t type = 0; type < 2; type++) {
        const VmaPoolCreateInfo pool = {.memoryTypeIndex = type, .minBlockCount = 1, .pMemoryAllocateNext = type ? NULL : &export_info};
        OK(vmaCreatePool(vma, &pool, &wish.pool));
        CHECK(seen.export_types == fd);
        vmaDestroyPool(vma, wish.pool);
    }

    const VkExternalMemoryBufferCreateInfo buffer_link = {VK_STRUCTURE_TYPE_EXTERNAL_MEMORY_BUFFER_CREATE_INFO, NULL, fd};
    const VkExternalMemoryImageCreateInfo image_link = {VK_STRUCTURE_TYPE_EXTERNAL_MEMORY_IMAGE_CREATE_INFO, NULL, fd};
    const VkMemoryRequirements needs = {256, 1, 1};
    VkBufferCreateInfo buffer_description = buffer_info(256, UNIFORM);
    VkImageCreateInfo image_description = image_info(8, 8, VK_IMAGE_TILING_OPTIMAL);
    buffer_description.pNext = &buffer_link;
    image_description.pNext = &image_link;
    wish = wishes(VMA_MEMORY_USAGE_GPU_ONLY, 0);
    VmaAllocation allocation;
    VkBuffer buffer;
    VkImage image;
    OK(vmaAllocateDedicatedMemory(vma, &needs, &wish, &export_info, &allocation, NULL));
    CHECK(seen.export_types == fd && !seen.is_dedicated);
    vmaFreeMemory(vma, allocation);
    OK(vmaCreateDedicatedBuffer(vma, &buffer_description, &wish, &export_info, &buffer, &allocation, NULL));
    CHECK(seen.export_types == fd && seen.is_dedicated);
    vmaDestroyBuffer(vma, buffer, allocation);
    OK(vmaCreateDedicatedImage(vma, &image_description, &wish, NULL, &image, &allocation, NULL));
    CHECK(seen.export_types == 0 && seen.is_dedicated);
    vmaDestroyImage(vma, image, allocation);
}

/* The only way before version 3.4. */
static void a_pool_imports_for_each_dedicated_allocation(void) {
    const VkExternalMemoryHandleTypeFlagBits kind = VK_EXTERNAL_MEMORY_HANDLE_TYPE_OPAQUE_FD_BIT;
    VkExportMemoryAllocateInfo export_info = {VK_STRUCTURE_TYPE_EXPORT_MEMORY_ALLOCATE_INFO, NULL, kind};
    VkImportMemoryFdInfoKHR import_info = {VK_STRUCTURE_TYPE_IMPORT_MEMORY_FD_INFO_KHR, NULL, kind, 0};
    VmaPoolCreateInfo pool = {.memoryTypeIndex = 1, .pMemoryAllocateNext = &export_info};
    VmaAllocationCreateInfo exporting = wishes(VMA_MEMORY_USAGE_UNKNOWN, DEDICATED), importing = exporting;
    OK(vmaCreatePool(vma, &pool, &exporting.pool));
    for (char round = 1; round <= 2; round++) {
        const VmaAllocation original = allocate(4096, exporting);
        const VkMemoryGetFdInfoKHR get = {VK_STRUCTURE_TYPE_MEMORY_GET_FD_INFO_KHR, NULL, info_of(vma, original).deviceMemory, kind};
        char back = 0;
        OK(vmaCopyMemoryToAllocation(vma, &round, original, 0, 1));
        OK(vkGetMemoryFdKHR(gpu.device, &get, &import_info.fd));
        pool.pMemoryAllocateNext = &import_info;
        if (round == 1) OK(vmaCreatePool(vma, &pool, &importing.pool));
        CHECK(fcntl(import_info.fd, F_GETFD) != -1);
        const VmaAllocation imported = allocate(4096, importing);
        CHECK(fcntl(import_info.fd, F_GETFD) == -1);
        OK(vmaCopyAllocationToMemory(vma, imported, 0, &back, 1));
        CHECK(back == round);
        vmaFreeMemory(vma, imported);
        vmaFreeMemory(vma, original);
    }
}

static void dedicated_memory_is_unmapped_with_its_last_map(void) {
    const VmaAllocation allocation = readable(DEDICATED);
    void* address;
    OK(vmaMapMemory(vma, allocation, &address));
    vmaUnmapMemory(vma, allocation);
    OK(vkMapMemory(gpu.device, info_of(vma, allocation).deviceMemory, 0, VK_WHOLE_SIZE, 0, &address));
    vmaFreeMemory(vma, allocation);
}

static VmaAllocation looked_up;

static VKAPI_ATTR VkResult VKAPI_CALL look_and_bind(VkDevice device, VkBuffer buffer, VkDeviceMemory memory, VkDeviceSize offset) {
    CHECK(info_of(vma, looked_up).deviceMemory == memory);
    return vkBindBufferMemory(device, buffer, memory, offset);
}

static VKAPI_ATTR void VKAPI_CALL count_on_free(VmaAllocator from, uint32_t type, VkDeviceMemory memory, VkDeviceSize size, void* calls) {
    CHECK(from == vma && type < 4 && memory && size && allocation_count() == 0);
    ++*(int*)calls;
}

static void callbacks_may_ask_things_of_the_allocator(void) {
    static int frees;
    const VmaDeviceMemoryCallbacks callbacks = {NULL, count_on_free, &frees};
    VmaAllocatorCreateInfo info = watched(0);
    ((VmaVulkanFunctions*)info.pVulkanFunctions)->vkBindBufferMemory = look_and_bind;
    info.pDeviceMemoryCallbacks = &callbacks;
    info.instance = NULL;
    start(info);
    looked_up = allocate(256, wishes(VMA_MEMORY_USAGE_GPU_ONLY, 0));
    try_buffer(buffer_info(256, UNIFORM), wishes(VMA_MEMORY_USAGE_GPU_ONLY, 0));
    vmaFreeMemory(vma, looked_up);
    start(allocator_info());
    CHECK(frees == 1);
}

static void a_win32_handle_is_fetched_once_and_duplicated(void) {
    const VkExternalMemoryHandleTypeFlags types[VK_MAX_MEMORY_TYPES] = {OPAQUE_WIN32};
    VmaAllocatorCreateInfo info = watched(VMA_ALLOCATOR_CREATE_KHR_EXTERNAL_MEMORY_WIN32_BIT);
    info.pTypeExternalMemoryHandleTypes = types;
    start(info);
    const VmaAllocation exported = allocate(256, wishes(VMA_MEMORY_USAGE_GPU_ONLY, DEDICATED)), plain = readable(0);
    HANDLE first, second;
    OK(vmaGetMemoryWin32Handle(vma, exported, NULL, &first));
    CHECK(windows.process == &windows);
    OK(vmaGetMemoryWin32Handle2(vma, exported, OPAQUE_WIN32, &first, &second));
    CHECK(windows.process == &first && first && second && first != second && windows.closed == 0);
    CHECK(vmaGetMemoryWin32Handle(vma, plain, NULL, &first) == VK_ERROR_FEATURE_NOT_PRESENT && !first);
    vmaFreeMemory(vma, exported);
    vmaFreeMemory(vma, plain);
    CHECK(windows.closed == 1);
}

static int host_blocks;
static bool host_is_full;

static VKAPI_ATTR void* VKAPI_CALL host_allocate(void* data, size_t size, size_t alignment, VkSystemAllocationScope scope) {
    CHECK(data == &host_blocks && alignment <= 16 && scope <= VK_SYSTEM_ALLOCATION_SCOPE_INSTANCE);
    host_blocks += !host_is_full;
    return host_is_full ? NULL : malloc(size);
}

static VKAPI_ATTR void* VKAPI_CALL host_reallocate(void* data, void* old, size_t size, size_t alignment, VkSystemAllocationScope scope) {
    return old ? realloc(old, size) : host_allocate(data, size, alignment, scope);
}

static VKAPI_ATTR void VKAPI_CALL host_free(void* data, void* block) {
    *(int*)data -= block != NULL;
    free(block);
}

static void handles_and_strings_come_from_the_host_callbacks(void) {
    const VkAllocationCallbacks callbacks = {&host_blocks, host_allocate, host_reallocate, host_free, NULL, NULL};
    const VmaVirtualBlockCreateInfo block_info = {100, 0, &callbacks};
    VmaAllocatorCreateInfo info = watched(0);
    info.pAllocationCallbacks = &callbacks;
    const VmaAllocator own = new_allocator(info);
    VmaVirtualBlock block;
    char *text, *other;
    OK(vmaCreateVirtualBlock(&block_info, &block));
    vmaBuildStatsString(own, &text, VK_FALSE);
    vmaBuildVirtualBlockStatsString(block, &other, VK_FALSE);
    CHECK(host_blocks == 4 && strstr(text, "\"Total\"") && strstr(other, "\"Stats\"") && !strstr(other, "Details"));
    vmaFreeStatsString(own, text);
    vmaFreeVirtualBlockStatsString(block, other);
    vmaDestroyVirtualBlock(block);
    vmaDestroyAllocator(own);
    CHECK(host_blocks == 0);
    host_is_full = true;
    VmaAllocator refused;
    CHECK(vmaCreateAllocator(&info, &refused) == VK_ERROR_OUT_OF_HOST_MEMORY && !refused);
    CHECK(vmaCreateVirtualBlock(&block_info, &block) == VK_ERROR_OUT_OF_HOST_MEMORY && !block);
}

static void copies_and_flushes_need_no_map_and_ranges_are_clamped(void) {
    for (VmaAllocationCreateFlags flags = 0; flags <= DEDICATED; flags++) {
        const VmaAllocation allocation = readable(flags);
        VkMemoryPropertyFlags properties;
        char back[6] = "";
        vmaGetAllocationMemoryProperties(vma, allocation, &properties);
        CHECK(!(properties & VK_MEMORY_PROPERTY_HOST_COHERENT_BIT));
        OK(vmaCopyMemoryToAllocation(vma, "hello", allocation, 4091, 5));
        OK(vmaFlushAllocation(vma, allocation, 4000, MIB));
        OK(vmaInvalidateAllocation(vma, allocation, MIB, VK_WHOLE_SIZE));
        OK(vmaCopyAllocationToMemory(vma, allocation, 4091, back, 5));
        CHECK(strcmp(back, "hello") == 0 && !info_of(vma, allocation).pMappedData);
        vmaFreeMemory(vma, allocation);
    }
}

static void a_name_keeps_its_bytes_and_its_address(void) {
    const VmaAllocation named = readable(0);
    VmaAllocation others[100];
    vmaSetAllocationName(vma, named, "not UTF-8: \xff");
    const char* name = info_of(vma, named).pName;
    for (size_t i = 0; i < COUNT(others); i++) vmaSetAllocationName(vma, others[i] = readable(0), name);
    CHECK(info_of(vma, named).pName == name && strcmp(name, "not UTF-8: \xff") == 0);
    vmaSetAllocationName(vma, named, name + 4);
    CHECK(strcmp(info_of(vma, named).pName, "UTF-8: \xff") == 0);
    char* text;
    vmaBuildStatsString(vma, &text, VK_TRUE);
    CHECK(strstr(text, "\"UTF-8: \xef\xbf\xbd\""));
    vmaFreeStatsString(vma, text);
    vmaFreeMemoryPages(vma, COUNT(others), others);
    vmaFreeMemory(vma, named);
}

static VKAPI_ATTR VkBool32 VKAPI_CALL stop_at_once(void* calls) { return ++*(int*)calls > 0; }

/* Leaves `count` allocations behind a hole for as many. */
static void fragment(VmaAllocation* kept, size_t count) {
    VmaAllocation hole = allocate(count * 4096, wishes(VMA_MEMORY_USAGE_GPU_TO_CPU, 0));
    for (size_t i = 0; i < count; i++) kept[i] = readable(0);
    vmaFreeMemory(vma, hole);
}

static void a_pass_can_be_cut_short_and_can_destroy(void) {
    VmaAllocation kept[4];
    fragment(kept, COUNT(kept));
    int calls = 0;
    const VmaDefragmentationInfo info = {.pfnBreakCallback = stop_at_once, .pBreakCallbackUserData = &calls};
    VmaDefragmentationContext context;
    VmaDefragmentationPassMoveInfo pass;
    VmaDefragmentationStats stats;
    OK(vmaBeginDefragmentation(vma, &info, &context));
    CHECK(vmaBeginDefragmentationPass(vma, context, &pass) == VK_INCOMPLETE && pass.moveCount == 1 && calls == 1);
    for (size_t i = 0; i < COUNT(kept); i++) kept[i] = kept[i] == pass.pMoves[0].srcAllocation ? NULL : kept[i];
    pass.pMoves[0].operation = VMA_DEFRAGMENTATION_MOVE_OPERATION_DESTROY;
    CHECK(vmaEndDefragmentationPass(vma, context, &pass) == VK_INCOMPLETE && allocation_count() == 3);
    vmaEndDefragmentation(vma, context, &stats);
    CHECK(stats.allocationsMoved == 0 && stats.bytesMoved == 0);
    vmaFreeMemoryPages(vma, COUNT(kept), kept);
}

static void the_moves_may_be_sorted(void) {
    VmaAllocation kept[2];
    fragment(kept, COUNT(kept));
    const VmaDefragmentationInfo info = {0};
    VmaDefragmentationContext context;
    VmaDefragmentationPassMoveInfo pass;
    OK(vmaBeginDefragmentation(vma, &info, &context));
    CHECK(vmaBeginDefragmentationPass(vma, context, &pass) == VK_INCOMPLETE && pass.moveCount == 2);
    const VmaDefragmentationMove copied = pass.pMoves[0], ignored = pass.pMoves[1];
    const VkDeviceSize to = info_of(vma, copied.dstTmpAllocation).offset, stays = info_of(vma, ignored.srcAllocation).offset;
    pass.pMoves[0] = ignored;
    pass.pMoves[0].operation = VMA_DEFRAGMENTATION_MOVE_OPERATION_IGNORE;
    CHECK(vmaEndDefragmentationPass(vma, context, &pass) == MISUSE);
    pass.pMoves[1] = copied;
    CHECK(vmaEndDefragmentationPass(vma, context, &pass) == VK_INCOMPLETE);
    vmaEndDefragmentation(vma, context, NULL);
    CHECK(info_of(vma, copied.srcAllocation).offset == to && info_of(vma, ignored.srcAllocation).offset == stays);
    vmaFreeMemoryPages(vma, COUNT(kept), kept);
}

static void a_first_block_has_room_and_custom_pools_leave_other_blocks_alone(void) {
    VmaAllocationCreateInfo wish = wishes(VMA_MEMORY_USAGE_GPU_ONLY, 0);
    VmaAllocation made[4];
    for (size_t i = 0; i < COUNT(made); i++, wish.flags = VMA_ALLOCATION_CREATE_NEVER_ALLOCATE_BIT) made[i] = allocate(MIB, wish);
    vmaFreeMemoryPages(vma, COUNT(made), made);

    const VmaPoolCreateInfo stack = {.flags = VMA_POOL_CREATE_LINEAR_ALGORITHM_BIT};
    VmaStatistics counts;
    wish.flags = 0;
    OK(vmaCreatePool(vma, &stack, &wish.pool));
    for (size_t i = 0; i < 3; i++) made[i] = allocate(12 * MIB, wish);
    for (uint32_t i = 3; i-- > 0;) {
        vmaFreeMemory(vma, made[i]);
        vmaGetPoolStatistics(vma, wish.pool, &counts);
        CHECK(counts.blockCount == (i == 2 ? 2 : 1));
    }
    vmaDestroyPool(vma, wish.pool);
    VmaBudget budgets[VK_MAX_MEMORY_HEAPS];
    vmaGetHeapBudgets(vma, budgets);
    CHECK(budgets[0].statistics.blockCount == 1 && budgets[0].statistics.blockBytes == 4 * MIB);
}

static void the_driver_says_when_a_heap_is_full(void) {
    const VkPhysicalDeviceMemoryProperties* memory;
    vmaGetMemoryProperties(vma, &memory);
    const VkMemoryRequirements too_large = {memory->memoryHeaps[0].size + 1, 1, 1};
    const VmaAllocationCreateInfo wish = wishes(VMA_MEMORY_USAGE_UNKNOWN, DEDICATED);
    VmaAllocation made[5];
    for (size_t i = 0; i < COUNT(made); i++) made[i] = allocate(memory->memoryHeaps[0].size / 4, wish);
    vmaFreeMemoryPages(vma, COUNT(made), made);
    CHECK(vmaAllocateMemory(vma, &too_large, &wish, made, NULL) == VK_ERROR_OUT_OF_DEVICE_MEMORY);
}

static void* churn(void* mark) {
    VmaAllocation live[8] = {0};
    for (uint32_t step = 0; step < 300; step++) {
        VmaAllocation* one = &live[step * 5 % COUNT(live)];
        void** bytes;
        if (*one) CHECK(*(void**)info_of(vma, *one).pMappedData == mark && info_of(vma, *one).pUserData == mark);
        if (*one) vmaUnmapMemory(vma, *one);
        vmaFreeMemory(vma, *one);
        *one = readable(step % 7 == 0 ? DEDICATED : 0);
        vmaSetAllocationUserData(vma, *one, mark);
        OK(vmaMapMemory(vma, *one, (void**)&bytes));
        *bytes = mark;
    }
    vmaFreeMemoryPages(vma, COUNT(live), live);
    return NULL;
}

static void threads_share_an_allocator(void) {
    pthread_t threads[4];
    for (size_t i = 0; i < COUNT(threads); i++) CHECK(pthread_create(&threads[i], NULL, churn, (void*)(i + 1)) == 0);
    for (size_t i = 0; i < COUNT(threads); i++) pthread_join(threads[i], NULL);
    CHECK(allocation_count() == 0);
}

/* Misuse. The test reads the log. ------------------------------------------------------------------- */

static void stale_and_foreign_handles(void) {
    const VmaAllocation freed = readable(0);
    vmaFreeMemory(vma, freed);
    const VmaAllocation reused = readable(0);
    void* address = &address;
    vmaFreeMemory(vma, freed);
    CHECK(vmaMapMemory(vma, freed, &address) == VK_ERROR_MEMORY_MAP_FAILED && !address);
    CHECK(!info_of(vma, (VmaAllocation)&address).deviceMemory);
    const VmaAllocator first = vma;
    vma = new_allocator(allocator_info());
    const VmaAllocation own = readable(0);
    vmaFreeMemory(vma, reused);
    CHECK(allocation_count() == 1);
    vmaFreeMemory(vma, own);
    vmaFreeMemory(first, reused);
    vmaDestroyAllocator(first);

    const VmaPoolCreateInfo info = {.memoryTypeIndex = 0};
    VmaAllocationCreateInfo wish = wishes(VMA_MEMORY_USAGE_UNKNOWN, 0);
    const VkMemoryRequirements needs = {256, 1, 0};
    VmaAllocation inside;
    VmaPool successor;
    OK(vmaCreatePool(vma, &info, &wish.pool));
    OK(vmaAllocateMemory(vma, &needs, &wish, &inside, NULL));
    vmaDestroyPool(vma, wish.pool);
    CHECK(info_of(vma, inside).deviceMemory);
    vmaFreeMemory(vma, inside);
    vmaDestroyPool(vma, wish.pool);
    OK(vmaCreatePool(vma, &info, &successor));
    CHECK(vmaAllocateMemory(vma, &needs, &wish, &inside, NULL) == VK_ERROR_INITIALIZATION_FAILED && !inside);
}

static void null_pointers(void) {
    const VkBufferCreateInfo info = buffer_info(256, UNIFORM);
    const VmaAllocationCreateInfo wish = wishes(VMA_MEMORY_USAGE_AUTO, 0);
    VmaAllocator none;
    VmaAllocation allocation;
    VkBuffer buffer;
    CHECK(vmaCreateAllocator(NULL, &none) == VK_ERROR_INITIALIZATION_FAILED && !none);
    CHECK(vmaCreateBuffer(NULL, &info, &wish, &buffer, &allocation, NULL) < 0);
    CHECK(vmaCreateBuffer(vma, NULL, &wish, &buffer, &allocation, NULL) < 0 && !buffer && !allocation);
    CHECK(vmaCreateBuffer(vma, &info, NULL, &buffer, &allocation, NULL) < 0);
    CHECK(vmaCreateBuffer(vma, &info, &wish, NULL, &allocation, NULL) < 0);
    CHECK(vmaFlushAllocations(vma, 1, NULL, NULL, NULL) == MISUSE);
    CHECK(vmaBeginDefragmentationPass(vma, NULL, NULL) == MISUSE);
    CHECK(vmaVirtualAllocate(NULL, NULL, NULL, NULL) == MISUSE);
    vmaGetHeapBudgets(vma, NULL);
    CHECK(allocation_count() == 0);
}

static void wrong_maps_and_ranges(void) {
    const VkBufferCreateInfo info = buffer_info(8192, UNIFORM);
    const VmaAllocationCreateInfo automatic = wishes(VMA_MEMORY_USAGE_AUTO_PREFER_HOST, 0);
    const VmaAllocation host = readable(0), hidden = allocate(256, wishes(VMA_MEMORY_USAGE_GPU_ONLY, 0));
    VmaAllocation unflagged;
    VkBuffer buffer, alias;
    void* address;
    OK(vmaCreateBuffer(vma, &info, &automatic, &buffer, &unflagged, NULL));
    CHECK(vmaMapMemory(vma, unflagged, &address) == VK_ERROR_MEMORY_MAP_FAILED);
    CHECK(vmaMapMemory(vma, hidden, &address) == VK_ERROR_MEMORY_MAP_FAILED);
    vmaUnmapMemory(vma, host);
    CHECK(vmaCopyMemoryToAllocation(vma, "ab", host, 4095, 2) == VK_ERROR_MEMORY_MAP_FAILED);
    CHECK(vmaCopyAllocationToMemory(vma, host, 0, &address, UINT64_MAX) == VK_ERROR_MEMORY_MAP_FAILED);
    CHECK(vmaCopyMemoryToAllocation(vma, "ab", hidden, 0, 2) == VK_ERROR_MEMORY_MAP_FAILED);
    CHECK(vmaCreateAliasingBuffer(vma, host, &info, &alias) == VK_ERROR_INITIALIZATION_FAILED && !alias);
    CHECK(vmaBindBufferMemory2(vma, host, 4096, buffer, NULL) == MISUSE);
    vmaDestroyBuffer(vma, buffer, unflagged);
    vmaFreeMemory(vma, host);
    vmaFreeMemory(vma, hidden);
}

static void wrong_passes(void) {
    VmaAllocation kept;
    fragment(&kept, 1);
    const VkDeviceSize offset = info_of(vma, kept).offset;
    VmaDefragmentationInfo info = {.flags = 3};
    VmaDefragmentationContext context;
    VmaDefragmentationPassMoveInfo pass, second;
    CHECK(vmaBeginDefragmentation(vma, &info, &context) == MISUSE && !context);
    info.flags = 0;
    OK(vmaBeginDefragmentation(vma, &info, &context));
    CHECK(vmaBeginDefragmentationPass(vma, context, &pass) == VK_INCOMPLETE);
    CHECK(vmaBeginDefragmentationPass(vma, context, &second) == MISUSE);
    vmaFreeMemory(vma, pass.pMoves[0].dstTmpAllocation);
    CHECK(vmaEndDefragmentationPass(vma, context, &second) == MISUSE);
    pass.pMoves[0].operation = (VmaDefragmentationMoveOperation)3;
    CHECK(vmaEndDefragmentationPass(vma, context, &pass) == MISUSE);
    vmaEndDefragmentation(vma, context, NULL);
    CHECK(info_of(vma, kept).offset == offset && allocation_count() == 1);
    vmaFreeMemory(vma, kept);
}

static void leaks(void) {
    const VmaVirtualBlockCreateInfo info = {100, 0, NULL};
    const VmaVirtualAllocationCreateInfo request = {.size = 10};
    VmaVirtualBlock block;
    VmaVirtualAllocation freed, kept;
    OK(vmaCreateVirtualBlock(&info, &block));
    OK(vmaVirtualAllocate(block, &request, &freed, NULL));
    vmaVirtualFree(block, freed);
    OK(vmaVirtualAllocate(block, &request, &kept, NULL));
    vmaVirtualFree(block, freed);
    vmaDestroyVirtualBlock(block);
    vmaSetAllocationName(vma, readable(VMA_ALLOCATION_CREATE_MAPPED_BIT), "terrain\x1b[2J");
}

int main(int count, char** arguments) {
#define CASE(name) {#name, name}
    const struct { const char* name; void (*run)(void); } cases[] = {
        CASE(allocator_flags_reach_the_driver), CASE(vulkan_1_0_uses_the_extensions_that_are_flagged),
        CASE(memory_is_exported_by_type_by_pool_and_by_call), CASE(a_win32_handle_is_fetched_once_and_duplicated),
        CASE(handles_and_strings_come_from_the_host_callbacks), CASE(copies_and_flushes_need_no_map_and_ranges_are_clamped),
        CASE(a_name_keeps_its_bytes_and_its_address), CASE(a_pass_can_be_cut_short_and_can_destroy),
        CASE(a_first_block_has_room_and_custom_pools_leave_other_blocks_alone), CASE(the_driver_says_when_a_heap_is_full),
        CASE(threads_share_an_allocator), CASE(stale_and_foreign_handles), CASE(null_pointers),
        CASE(a_pool_imports_for_each_dedicated_allocation), CASE(dedicated_memory_is_unmapped_with_its_last_map),
        CASE(callbacks_may_ask_things_of_the_allocator), CASE(the_moves_may_be_sorted),
        CASE(wrong_maps_and_ranges), CASE(wrong_passes), CASE(leaks),
    };
    CHECK(count == 3);
    size_t index = 0;
    while (strcmp(cases[index].name, arguments[2]) != 0) CHECK(++index < COUNT(cases));
    open_gpu(arguments[1]);
    volkInitializeCustom(gpu.get_instance_proc_addr);
    volkLoadInstance(gpu.instance);
    start(allocator_info());
    cases[index].run();
    vmaDestroyAllocator(vma);
    close_gpu();
}
