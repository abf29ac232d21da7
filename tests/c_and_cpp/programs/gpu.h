/* What the test programs share: a device, checks, and small create-infos. It is C and C++. */
#pragma once

#include <dlfcn.h>
#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "vk_mem_alloc.h"

#define CHECK(condition) \
    ((condition) ? (void)0 : (fprintf(stderr, "%s:%d: %s\n", __FILE__, __LINE__, #condition), exit(1)))
#define OK(call) CHECK((call) == VK_SUCCESS)
#define COUNT(array) (sizeof(array) / sizeof(array)[0])
#define ZEROED(type, name) \
    type name;             \
    memset(&name, 0, sizeof name)
/* Vulkan's function of that name. */
#define VK(name) ((PFN_##name)gpu.get_instance_proc_addr(gpu.instance, #name))

#define KIB ((VkDeviceSize)1024)
#define MIB (1024 * KIB)
#define RANDOM_ACCESS VMA_ALLOCATION_CREATE_HOST_ACCESS_RANDOM_BIT

/* As in simulated_gpu.rs. */
typedef struct {
    PFN_vkGetInstanceProcAddr get_instance_proc_addr;
    VkInstance instance;
    VkPhysicalDevice physical_device;
    VkDevice device;
    uint32_t api_version;
} Handles;

static Handles gpu;
/* The simulator's library; null on the real driver. */
static void* simulator;

static inline void open_real_gpu(void) {
    void* loader = dlopen("libvulkan.so.1", RTLD_NOW);
    CHECK(loader);
    gpu.get_instance_proc_addr = (PFN_vkGetInstanceProcAddr)dlsym(loader, "vkGetInstanceProcAddr");
    ZEROED(VkApplicationInfo, application);
    application.sType = VK_STRUCTURE_TYPE_APPLICATION_INFO;
    application.apiVersion = gpu.api_version = VK_API_VERSION_1_1;
    ZEROED(VkInstanceCreateInfo, instance);
    instance.sType = VK_STRUCTURE_TYPE_INSTANCE_CREATE_INFO;
    instance.pApplicationInfo = &application;
    /* It prints to stdout. */
    const char* layer = "VK_LAYER_KHRONOS_validation";
    instance.enabledLayerCount = 1;
    instance.ppEnabledLayerNames = &layer;
    OK(VK(vkCreateInstance)(&instance, NULL, &gpu.instance));
    uint32_t count = 1;
    CHECK(VK(vkEnumeratePhysicalDevices)(gpu.instance, &count, &gpu.physical_device) >= 0 && count == 1);
    const float priority = 1;
    ZEROED(VkDeviceQueueCreateInfo, queue);
    queue.sType = VK_STRUCTURE_TYPE_DEVICE_QUEUE_CREATE_INFO;
    queue.queueCount = 1;
    queue.pQueuePriorities = &priority;
    ZEROED(VkDeviceCreateInfo, device);
    device.sType = VK_STRUCTURE_TYPE_DEVICE_CREATE_INFO;
    device.queueCreateInfoCount = 1;
    device.pQueueCreateInfos = &queue;
    OK(VK(vkCreateDevice)(gpu.physical_device, &device, NULL, &gpu.device));
}

/* Takes "real", a preset's name or a profile's JSON. */
static inline void open_gpu(const char* name) {
    if (strcmp(name, "real") == 0) {
        open_real_gpu();
        return;
    }
    CHECK(simulator = dlopen(getenv("SIMULATED_GPU"), RTLD_NOW));
    gpu = ((Handles(*)(const char*))dlsym(simulator, "gpu_open"))(name);
    /* Even after a failed check. */
    atexit((void (*)(void))dlsym(simulator, "gpu_report"));
}

/* Lets `after` calls succeed and fails the rest, until this is called with no name. */
static inline void fail_calls(const char* name, uint32_t after, VkResult result) {
    ((void (*)(const char*, uint32_t, VkResult))dlsym(simulator, "gpu_fail"))(name, after, result);
}

/* The validation layer now tells of what was left alive. The simulator does so at exit. */
static inline void close_gpu(void) {
    if (!simulator) {
        VK(vkDestroyDevice)(gpu.device, NULL);
        VK(vkDestroyInstance)(gpu.instance, NULL);
    }
}

/* With the two functions that the others are loaded through. */
static inline VmaAllocatorCreateInfo allocator_info(void) {
    static VmaVulkanFunctions functions;
    functions.vkGetInstanceProcAddr = gpu.get_instance_proc_addr;
    functions.vkGetDeviceProcAddr = VK(vkGetDeviceProcAddr);
    ZEROED(VmaAllocatorCreateInfo, info);
    info.instance = gpu.instance;
    info.physicalDevice = gpu.physical_device;
    info.device = gpu.device;
    info.vulkanApiVersion = gpu.api_version;
    info.pVulkanFunctions = &functions;
    return info;
}

static inline VmaAllocator new_allocator(VmaAllocatorCreateInfo info) {
    VmaAllocator allocator;
    OK(vmaCreateAllocator(&info, &allocator));
    return allocator;
}

static inline VkBufferCreateInfo buffer_info(VkDeviceSize size, VkBufferUsageFlags usage) {
    ZEROED(VkBufferCreateInfo, info);
    info.sType = VK_STRUCTURE_TYPE_BUFFER_CREATE_INFO;
    info.size = size;
    info.usage = usage;
    return info;
}

static inline VkImageCreateInfo image_info(uint32_t width, uint32_t height, VkImageTiling tiling) {
    ZEROED(VkImageCreateInfo, info);
    info.sType = VK_STRUCTURE_TYPE_IMAGE_CREATE_INFO;
    info.imageType = VK_IMAGE_TYPE_2D;
    info.format = VK_FORMAT_R8G8B8A8_UNORM;
    info.extent.width = width;
    info.extent.height = height;
    info.extent.depth = info.mipLevels = info.arrayLayers = 1;
    info.samples = VK_SAMPLE_COUNT_1_BIT;
    info.tiling = tiling;
    info.usage = VK_IMAGE_USAGE_SAMPLED_BIT;
    return info;
}

static inline VmaAllocationCreateInfo wishes(VmaMemoryUsage usage, VmaAllocationCreateFlags flags) {
    ZEROED(VmaAllocationCreateInfo, info);
    info.usage = usage;
    info.flags = flags;
    return info;
}

static inline VmaAllocationInfo info_of(VmaAllocator allocator, VmaAllocation allocation) {
    VmaAllocationInfo info;
    vmaGetAllocationInfo(allocator, allocation, &info);
    return info;
}
