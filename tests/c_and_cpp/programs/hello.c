/* Fills one buffer, in C or C++, with Vulkan's functions from wherever the macros say. It prints what
 * the debugging macros show in: hello GPU [overrun]. */

#include "gpu.h"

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
    /* Bindings fill these with stubs that must not be called. */
    void (*stub)(void) = abort;
    memcpy(&table.vkGetInstanceProcAddr, &stub, sizeof stub);
    memcpy(&table.vkGetDeviceProcAddr, &stub, sizeof stub);
    info.pVulkanFunctions = &table;
#endif
#ifdef VMA_VULKAN_VERSION
    if (VMA_VULKAN_VERSION == 1000000) info.vulkanApiVersion = 0;
#endif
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
    vmaDestroyAllocator(vma);
    close_gpu();
}
