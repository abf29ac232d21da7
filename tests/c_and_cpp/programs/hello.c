/* Fills one buffer, in C or C++, with Vulkan's functions from wherever the macros say. It prints what
 * the debugging macros show in: hello GPU [overrun]. */

#include "gpu.h"

/* Members that some versions lack are read only where they exist. */
static void check_version(VmaAllocator vma) {
    struct {
        VmaAllocationCreateInfo wish;
        VkDeviceSize after_wish;
        VmaDefragmentationInfo defragmentation;
        void (*after_defragmentation)(void);
    } guarded;
    memset(&guarded, 0, sizeof guarded);
    guarded.after_wish = 3;
    guarded.after_defragmentation = abort;
    const VkMemoryRequirements needs = {256, 1, UINT32_MAX};
    VmaAllocation made[6];
    for (size_t i = 0; i < COUNT(made); i++) OK(vmaAllocateMemory(vma, &needs, &guarded.wish, &made[i], NULL));
    vmaFreeMemoryPages(vma, 3, made);
    VmaDefragmentationContext context;
    VmaDefragmentationPassMoveInfo pass;
    OK(vmaBeginDefragmentation(vma, &guarded.defragmentation, &context));
    CHECK(vmaBeginDefragmentationPass(vma, context, &pass) >= 0 && vmaEndDefragmentationPass(vma, context, &pass) >= 0);
    vmaEndDefragmentation(vma, context, NULL);
#ifdef VMA_VERSION
    guarded.wish.minAlignment = 64 * KIB;
    OK(vmaAllocateMemory(vma, &needs, &guarded.wish, &made[0], NULL));
    CHECK(info_of(vma, made[0]).offset % (64 * KIB) == 0);
    vmaFreeMemory(vma, made[0]);
#endif
    vmaFreeMemoryPages(vma, 3, made + 3);
}

int main(int count, char** arguments) {
    open_gpu(arguments[1]);
    VmaAllocatorCreateInfo info = allocator_info();
#if !defined(VMA_STATIC_VULKAN_FUNCTIONS)
    info.pVulkanFunctions = NULL;
#elif defined(VMA_DYNAMIC_VULKAN_FUNCTIONS)
    ZEROED(VmaVulkanFunctions, table);
#define GIVE(name) table.name = VK(name)
    GIVE(vkGetPhysicalDeviceProperties), GIVE(vkGetPhysicalDeviceMemoryProperties), GIVE(vkAllocateMemory);
    GIVE(vkFreeMemory), GIVE(vkMapMemory), GIVE(vkUnmapMemory), GIVE(vkFlushMappedMemoryRanges);
    GIVE(vkInvalidateMappedMemoryRanges), GIVE(vkBindBufferMemory), GIVE(vkBindImageMemory);
    GIVE(vkGetBufferMemoryRequirements), GIVE(vkGetImageMemoryRequirements), GIVE(vkCreateBuffer);
    GIVE(vkDestroyBuffer), GIVE(vkCreateImage), GIVE(vkDestroyImage);
#if VMA_VULKAN_VERSION >= 1001000
    table.vkGetBufferMemoryRequirements2KHR = VK(vkGetBufferMemoryRequirements2);
    table.vkGetImageMemoryRequirements2KHR = VK(vkGetImageMemoryRequirements2);
#endif
    /* Bindings fill these with stubs that must not be called. */
    void (*stub)(void) = abort;
    memcpy(&table.vkGetInstanceProcAddr, &stub, sizeof stub);
    memcpy(&table.vkGetDeviceProcAddr, &stub, sizeof stub);
    info.pVulkanFunctions = &table;
#endif
    if (VMA_VULKAN_VERSION == 1000000) info.vulkanApiVersion = 0;
    const VmaAllocator vma = new_allocator(info);
    const VkBufferCreateInfo description = buffer_info(256, VK_BUFFER_USAGE_UNIFORM_BUFFER_BIT);
    const VmaAllocationCreateInfo wish = wishes(VMA_MEMORY_USAGE_CPU_ONLY, VMA_ALLOCATION_CREATE_MAPPED_BIT);
    VkBuffer buffers[2];
    VmaAllocation allocations[2];
    VmaAllocationInfo place;
    for (int i = 0; i < 2; i++) OK(vmaCreateBuffer(vma, &description, &wish, &buffers[i], &allocations[i], &place));
    const unsigned first_byte = *(unsigned char*)place.pMappedData;
    memset(place.pMappedData, 1, 256 + (count > 2));
    VmaBudget budgets[VK_MAX_MEMORY_HEAPS];
    const VkPhysicalDeviceMemoryProperties* memory;
    vmaGetHeapBudgets(vma, budgets);
    vmaGetMemoryProperties(vma, &memory);
    const VmaStatistics heap = budgets[memory->memoryTypes[place.memoryType].heapIndex].statistics;
    printf("{\"offset\": %" PRIu64 ", \"first_byte\": %u, \"blocks\": %u, \"bytes\": %" PRIu64 ", \"margins\": %d}\n",
           place.offset, first_byte, heap.blockCount, heap.blockBytes, vmaCheckCorruption(vma, UINT32_MAX));
    for (int i = 0; i < 2; i++) vmaDestroyBuffer(vma, buffers[i], allocations[i]);
    check_version(vma);
    vmaDestroyAllocator(vma);
    close_gpu();
}
