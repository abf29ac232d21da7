/* Prints the priority of each memory object that a request makes: priorities POOL REQUEST.
 * POOL is the pool's priority, or "none" for the default pools. */

#include "gpu.h"

static VKAPI_ATTR VkResult VKAPI_CALL watch_allocate(VkDevice device, const VkMemoryAllocateInfo* info,
                                                     const VkAllocationCallbacks* callbacks, VkDeviceMemory* out) {
    for (const VkBaseInStructure* link = info->pNext; link; link = link->pNext) {
        if (link->sType == VK_STRUCTURE_TYPE_MEMORY_PRIORITY_ALLOCATE_INFO_EXT)
            printf(" %g", ((const VkMemoryPriorityAllocateInfoEXT*)link)->priority);
    }
    return VK(vkAllocateMemory)(device, info, callbacks, out);
}

static void make_each(VmaAllocator vma, const char* name, uint32_t side, VmaAllocationCreateInfo wish) {
    const VkMemoryRequirements needs = {4ull * side * side, 256, UINT32_MAX};
    const VkBufferCreateInfo for_buffer = buffer_info(needs.size, VK_BUFFER_USAGE_STORAGE_BUFFER_BIT);
    const VkImageCreateInfo for_image = image_info(side, side, VK_IMAGE_TILING_OPTIMAL);
    VmaAllocation made[5];
    VkBuffer buffer;
    VkImage image;
    printf("%s:", name);
    OK(vmaCreateBuffer(vma, &for_buffer, &wish, &buffer, &made[0], NULL));
    OK(vmaCreateImage(vma, &for_image, &wish, &image, &made[1], NULL));
    OK(vmaAllocateMemory(vma, &needs, &wish, &made[2], NULL));
    OK(vmaAllocateMemoryPages(vma, &needs, &wish, 2, &made[3], NULL));
    printf("\n");
    vmaDestroyBuffer(vma, buffer, made[0]);
    vmaDestroyImage(vma, image, made[1]);
    vmaFreeMemoryPages(vma, 3, &made[2]);
}

int main(int count, char** arguments) {
    CHECK(count == 3);
    open_gpu("discrete");
    VmaAllocatorCreateInfo info = allocator_info();
    VmaVulkanFunctions functions = *info.pVulkanFunctions;
    functions.vkAllocateMemory = watch_allocate;
    info.pVulkanFunctions = &functions;
    info.flags = VMA_ALLOCATOR_CREATE_EXT_MEMORY_PRIORITY_BIT;
    VmaAllocator vma = new_allocator(info);

    ZEROED(VmaAllocationCreateInfo, wish);
    wish.priority = strtof(arguments[2], NULL);
    if (strcmp(arguments[1], "none") != 0) {
        const VmaPoolCreateInfo pool = {.priority = strtof(arguments[1], NULL)};
        OK(vmaCreatePool(vma, &pool, &wish.pool));
        make_each(vma, "small", 64, wish);
    }
    make_each(vma, "large", 7240, wish);
    wish.flags = VMA_ALLOCATION_CREATE_DEDICATED_MEMORY_BIT;
    make_each(vma, "dedicated", 64, wish);
    vmaDestroyPool(vma, wish.pool);
    vmaDestroyAllocator(vma);
    close_gpu();
}
