/* VMA 3's functions, on vma-core.
 *
 * Compile this, as C or C++, in place of the file that defines VMA_IMPLEMENTATION, or include it
 * there after your macros. Link libvma_rs. It serves vk_mem_alloc.h from 3.0 to 3.4.
 *
 * What depends on the header's version or on macros is gathered here. The rest is forwarded to the
 * library's function of the same name after rs_. */

#undef VMA_IMPLEMENTATION
#ifndef AMD_VULKAN_MEMORY_ALLOCATOR_H
#ifdef __has_include
#if !__has_include("vk_mem_alloc.h") && __has_include(<vma/vk_mem_alloc.h>)
#include <vma/vk_mem_alloc.h> /* As the Vulkan SDK has it. */
#endif
#endif
#endif
#ifndef AMD_VULKAN_MEMORY_ALLOCATOR_H
#include "vk_mem_alloc.h"
#endif

#include <stddef.h>
#include <stdio.h>
#include <string.h>
#ifndef __cplusplus
#include <stdbool.h>
#endif

#if !defined(VMA_STATIC_VULKAN_FUNCTIONS) && !defined(VK_NO_PROTOTYPES)
#define VMA_STATIC_VULKAN_FUNCTIONS 1
#endif
#ifndef VMA_DYNAMIC_VULKAN_FUNCTIONS
#define VMA_DYNAMIC_VULKAN_FUNCTIONS 1
#endif

/* Told of misuse, corruption and leaks. */
#ifndef VMA_RS_LOG
#define VMA_RS_LOG(message) fprintf(stderr, "vma_rs: %s\n", message)
#endif

/* Which members VmaVulkanFunctions has. */
#if defined(VMA_GET_PHYSICAL_DEVICE_PROPERTIES2)
#define RS_MEMORY_PROPERTIES2 VMA_GET_PHYSICAL_DEVICE_PROPERTIES2
#define RS_PROPERTIES2 VMA_GET_PHYSICAL_DEVICE_PROPERTIES2
#else
#define RS_MEMORY_PROPERTIES2 (VMA_MEMORY_BUDGET || VMA_VULKAN_VERSION >= 1001000)
#define RS_PROPERTIES2 0
#endif
#if defined(VMA_EXTERNAL_MEMORY_WIN32) && VMA_EXTERNAL_MEMORY_WIN32
#define RS_WIN32 1
#include <windows.h>
#else
#define RS_WIN32 0
#endif

#if defined(VMA_STATIC_VULKAN_FUNCTIONS) && VMA_STATIC_VULKAN_FUNCTIONS
#define RS_LINKED_0(name) (PFN_vkVoidFunction) name
#else
#define RS_LINKED_0(name) NULL
#endif
#if VMA_VULKAN_VERSION >= 1001000
#define RS_LINKED_1 RS_LINKED_0
#else
#define RS_LINKED_1(name) NULL
#endif
#if VMA_VULKAN_VERSION >= 1003000
#define RS_LINKED_3 RS_LINKED_0
#else
#define RS_LINKED_3(name) NULL
#endif

#ifdef __cplusplus
extern "C" {
#endif

/* The next three are as in the library's setup.rs and outcome.rs. */

typedef enum { RS_MISUSE, RS_LEAK, RS_REFUSAL } rs_Topic;

typedef struct {
    const char* name;
    PFN_vkVoidFunction address;
} rs_Function;

typedef struct {
    VkDeviceSize large_heap_block_size, debug_margin, min_alignment, min_granularity;
    VkInstance instance;
    VkPhysicalDevice physical_device;
    VkDevice device;
    const VkAllocationCallbacks* allocation_callbacks;
    const VmaDeviceMemoryCallbacks* memory_callbacks;
    const VkDeviceSize* heap_size_limits;
    const VkFlags* export_types;
    PFN_vkVoidFunction get_instance_proc_addr;
    const rs_Function* functions;
    size_t function_count;
    void (*log)(rs_Topic, const char*);
    void* (*duplicate_handle)(void*, void*);
    void (*close_handle)(void*);
    uint32_t flags, api_version;
    bool detects_corruption, fills, wants_fewest_calls, always_dedicates;
    bool has_min_alignment, has_break_callback;
} rs_Setup;

static void rs_log(rs_Topic topic, const char* message) {
    if (topic == RS_REFUSAL) {
#ifdef VMA_DEBUG_LOG_FORMAT
        VMA_DEBUG_LOG_FORMAT("%s", message);
#endif
#ifdef VMA_LEAK_LOG_FORMAT
    } else if (topic == RS_LEAK) {
        VMA_LEAK_LOG_FORMAT("%s", message);
#endif
    } else {
        VMA_RS_LOG(message);
    }
    (void)message;
}

#if RS_WIN32
static void* rs_duplicate_handle(void* handle, void* process) {
    HANDLE own = GetCurrentProcess(), copy = NULL;
    return DuplicateHandle(own, handle, process ? process : own, &copy, 0, FALSE, DUPLICATE_SAME_ACCESS) ? copy : NULL;
}

static void rs_close_handle(void* handle) { CloseHandle(handle); }
#endif

/* Vulkan's functions ------------------------------------------------------------------------------ */

/* A member of VmaVulkanFunctions. It is core from Vulkan 1.`minor`; before that it has the suffix
 * KHR, and needs the allocator flag `flag`. */
typedef struct {
    const char* name;
    size_t offset;
    uint32_t minor, flag;
    PFN_vkVoidFunction linked;
} rs_Member;

enum { RS_MOST_MEMBERS = 32, RS_NEVER_CORE = 1024 };

#define RS_MEMBER(name, member, minor, flag) \
    {#name, offsetof(VmaVulkanFunctions, member), minor, flag, RS_LINKED_##minor(name)}
/* Not through RS_MEMBER: a loader may define each name as a macro. */
#define RS_CORE(name) {#name, offsetof(VmaVulkanFunctions, name), 0, 0, RS_LINKED_0(name)}

static size_t rs_list_members(rs_Member* out) {
    /* Not static: with volk, the linked names are variables. */
    const rs_Member members[] = {
        RS_CORE(vkGetInstanceProcAddr), RS_CORE(vkGetDeviceProcAddr), RS_CORE(vkGetPhysicalDeviceProperties),
        RS_CORE(vkGetPhysicalDeviceMemoryProperties), RS_CORE(vkAllocateMemory), RS_CORE(vkFreeMemory),
        RS_CORE(vkMapMemory), RS_CORE(vkUnmapMemory), RS_CORE(vkFlushMappedMemoryRanges),
        RS_CORE(vkInvalidateMappedMemoryRanges), RS_CORE(vkBindBufferMemory), RS_CORE(vkBindImageMemory),
        RS_CORE(vkGetBufferMemoryRequirements), RS_CORE(vkGetImageMemoryRequirements), RS_CORE(vkCreateBuffer),
        RS_CORE(vkDestroyBuffer), RS_CORE(vkCreateImage), RS_CORE(vkDestroyImage), RS_CORE(vkCmdCopyBuffer),
#if VMA_DEDICATED_ALLOCATION || VMA_VULKAN_VERSION >= 1001000
        RS_MEMBER(vkGetBufferMemoryRequirements2, vkGetBufferMemoryRequirements2KHR, 1, 0x2),
        RS_MEMBER(vkGetImageMemoryRequirements2, vkGetImageMemoryRequirements2KHR, 1, 0x2),
#endif
#if VMA_BIND_MEMORY2 || VMA_VULKAN_VERSION >= 1001000
        RS_MEMBER(vkBindBufferMemory2, vkBindBufferMemory2KHR, 1, 0x4),
        RS_MEMBER(vkBindImageMemory2, vkBindImageMemory2KHR, 1, 0x4),
#endif
#if RS_MEMORY_PROPERTIES2
        RS_MEMBER(vkGetPhysicalDeviceMemoryProperties2, vkGetPhysicalDeviceMemoryProperties2KHR, 1, 0x8),
#endif
#if RS_PROPERTIES2
        RS_MEMBER(vkGetPhysicalDeviceProperties2, vkGetPhysicalDeviceProperties2KHR, 1, 0x8),
#endif
#if (defined(VMA_KHR_MAINTENANCE4) && VMA_KHR_MAINTENANCE4) || VMA_VULKAN_VERSION >= 1003000
        RS_MEMBER(vkGetDeviceBufferMemoryRequirements, vkGetDeviceBufferMemoryRequirements, 3, 0x80),
        RS_MEMBER(vkGetDeviceImageMemoryRequirements, vkGetDeviceImageMemoryRequirements, 3, 0x80),
#endif
#if RS_WIN32
        {"vkGetMemoryWin32Handle", offsetof(VmaVulkanFunctions, vkGetMemoryWin32HandleKHR), RS_NEVER_CORE, 0x200, NULL},
#endif
    };
    memcpy(out, members, sizeof members);
    return sizeof members / sizeof members[0];
}

static bool rs_is_core(const rs_Member* member, const VmaAllocatorCreateInfo* info) {
    return member->minor <= (info->vulkanApiVersion >> 12 & 0x3FF);
}

/* Takes each function from the program's table, or else as it is linked. The library loads the rest,
 * if it may. */
static void rs_find_functions(const VmaAllocatorCreateInfo* info, rs_Function* found, rs_Setup* setup) {
    const VmaVulkanFunctions* given = info->pVulkanFunctions;
    rs_Member members[RS_MOST_MEMBERS];
    const size_t count = rs_list_members(members);
    /* A program that gives another driver's functions has handles that the linked loader cannot take. */
    const bool is_foreign = given && given->vkGetPhysicalDeviceProperties &&
                            (PFN_vkVoidFunction)given->vkGetPhysicalDeviceProperties != members[2].linked;
    for (size_t i = 0; i < count; i++) {
        const bool is_loader = i < 2, is_core = rs_is_core(&members[i], info);
        PFN_vkVoidFunction address = NULL;
        if (given) memcpy(&address, (const char*)given + members[i].offset, sizeof address);
        if (!address && is_core && !(is_loader && is_foreign)) address = members[i].linked;
        if (is_loader && !(VMA_DYNAMIC_VULKAN_FUNCTIONS)) address = NULL;
        found[i].name = members[i].name;
        found[i].address = address;
        /* Without these, memory that must be dedicated would not be. */
        if (!address && !found[0].address && !found[1].address && members[i].flag == 0x2 && (is_core || info->flags & 0x2))
            rs_log(RS_MISUSE, "vmaCreateAllocator: pVulkanFunctions lacks a vkGet*MemoryRequirements2KHR");
    }
    setup->get_instance_proc_addr = found[0].address;
    setup->functions = found;
    setup->function_count = count;
}

#ifdef VOLK_HEADER_VERSION
VMA_CALL_PRE VkResult VMA_CALL_POST vmaImportVulkanFunctionsFromVolk(const VmaAllocatorCreateInfo* info,
                                                                     VmaVulkanFunctions* out) {
    if (!info || !out || !info->instance || !info->device || !vkGetInstanceProcAddr || !vkGetDeviceProcAddr) {
        rs_log(RS_MISUSE, "vmaImportVulkanFunctionsFromVolk: it needs an instance and a device, and volk loaded");
        return VK_ERROR_INITIALIZATION_FAILED;
    }
    rs_Member members[RS_MOST_MEMBERS];
    const size_t count = rs_list_members(members);
    memset(out, 0, sizeof *out);
    out->vkGetInstanceProcAddr = vkGetInstanceProcAddr;
    out->vkGetDeviceProcAddr = vkGetDeviceProcAddr;
    for (size_t i = 2; i < count; i++) {
        const bool is_core = rs_is_core(&members[i], info);
        if (!is_core && !(info->flags & members[i].flag)) continue;
        char name[64];
        snprintf(name, sizeof name, "%s%s", members[i].name, is_core ? "" : "KHR");
        const PFN_vkVoidFunction address = strstr(name, "PhysicalDevice") ? vkGetInstanceProcAddr(info->instance, name)
                                                                          : vkGetDeviceProcAddr(info->device, name);
        memcpy((char*)out + members[i].offset, &address, sizeof address);
    }
    return VK_SUCCESS;
}
#endif

/* Creating an allocator --------------------------------------------------------------------------- */

static void rs_read_macros(rs_Setup* setup) {
#ifdef VMA_DEFAULT_LARGE_HEAP_BLOCK_SIZE
    setup->large_heap_block_size = VMA_DEFAULT_LARGE_HEAP_BLOCK_SIZE;
#endif
#ifdef VMA_DEBUG_MARGIN
    setup->debug_margin = VMA_DEBUG_MARGIN;
#endif
#if defined(VMA_MIN_ALIGNMENT)
    setup->min_alignment = VMA_MIN_ALIGNMENT;
#elif defined(VMA_DEBUG_ALIGNMENT)
    setup->min_alignment = VMA_DEBUG_ALIGNMENT;
#endif
#ifdef VMA_DEBUG_MIN_BUFFER_IMAGE_GRANULARITY
    setup->min_granularity = VMA_DEBUG_MIN_BUFFER_IMAGE_GRANULARITY;
#endif
#ifdef VMA_DEBUG_DETECT_CORRUPTION
    setup->detects_corruption = VMA_DEBUG_DETECT_CORRUPTION;
#endif
#ifdef VMA_DEBUG_INITIALIZE_ALLOCATIONS
    setup->fills = VMA_DEBUG_INITIALIZE_ALLOCATIONS;
#endif
#ifdef VMA_DEBUG_ALWAYS_DEDICATED_MEMORY
    setup->always_dedicates = VMA_DEBUG_ALWAYS_DEDICATED_MEMORY;
#endif
#ifdef VMA_RS_FEWEST_CALLS
    setup->wants_fewest_calls = VMA_RS_FEWEST_CALLS;
#endif
#if RS_WIN32
    setup->duplicate_handle = rs_duplicate_handle;
    setup->close_handle = rs_close_handle;
#endif
    /* No macro tells of these members, so the room after the ones before them does. */
    setup->has_min_alignment =
        sizeof(VmaAllocationCreateInfo) >= offsetof(VmaAllocationCreateInfo, priority) + 4 + sizeof(VkDeviceSize);
    setup->has_break_callback = sizeof(VmaDefragmentationInfo) >=
                                offsetof(VmaDefragmentationInfo, maxAllocationsPerPass) + 4 + 2 * sizeof(void*);
    setup->log = rs_log;
}

VkResult rs_vmaCreateAllocator(const rs_Setup*, size_t, VmaAllocator*);

VMA_CALL_PRE VkResult VMA_CALL_POST vmaCreateAllocator(const VmaAllocatorCreateInfo* info, VmaAllocator* out) {
    rs_Function functions[RS_MOST_MEMBERS];
    rs_Setup setup;
    memset(&setup, 0, sizeof setup);
    rs_read_macros(&setup);
    if (info) {
        if (info->preferredLargeHeapBlockSize) setup.large_heap_block_size = info->preferredLargeHeapBlockSize;
        setup.instance = info->instance;
        setup.physical_device = info->physicalDevice;
        setup.device = info->device;
        setup.allocation_callbacks = info->pAllocationCallbacks;
        setup.memory_callbacks = info->pDeviceMemoryCallbacks;
        setup.heap_size_limits = info->pHeapSizeLimit;
#if VMA_EXTERNAL_MEMORY
        setup.export_types = info->pTypeExternalMemoryHandleTypes;
#endif
        setup.flags = info->flags;
        setup.api_version = info->vulkanApiVersion;
        rs_find_functions(info, functions, &setup);
    }
    return rs_vmaCreateAllocator(&setup, sizeof setup, out);
}

/* The rest ---------------------------------------------------------------------------------------- */

/* Each takes the types of its parameters, which are named a, b, c and so on. Functions that an older
 * header lacks are defined all the same, and go unused. */
#define RS_PARAMETERS_1(A) (A a)
#define RS_PARAMETERS_2(A, B) (A a, B b)
#define RS_PARAMETERS_3(A, B, C) (A a, B b, C c)
#define RS_PARAMETERS_4(A, B, C, D) (A a, B b, C c, D d)
#define RS_PARAMETERS_5(A, B, C, D, E) (A a, B b, C c, D d, E e)
#define RS_PARAMETERS_6(A, B, C, D, E, F) (A a, B b, C c, D d, E e, F f)
#define RS_PARAMETERS_7(A, B, C, D, E, F, G) (A a, B b, C c, D d, E e, F f, G g)
#define RS_ARGUMENTS_1 (a)
#define RS_ARGUMENTS_2 (a, b)
#define RS_ARGUMENTS_3 (a, b, c)
#define RS_ARGUMENTS_4 (a, b, c, d)
#define RS_ARGUMENTS_5 (a, b, c, d, e)
#define RS_ARGUMENTS_6 (a, b, c, d, e, f)
#define RS_ARGUMENTS_7 (a, b, c, d, e, f, g)

#define RS_DEFINE(result, name, count, types) VMA_CALL_PRE result VMA_CALL_POST name RS_PARAMETERS_##count types
#define RS_RESULT(name, count, types) \
    VkResult rs_##name types;         \
    RS_DEFINE(VkResult, name, count, types) { return rs_##name RS_ARGUMENTS_##count; }
#define RS_VOID(name, count, types) \
    VkResult rs_##name types;       \
    RS_DEFINE(void, name, count, types) { rs_##name RS_ARGUMENTS_##count; }

struct VmaAllocationInfo2;
typedef const VmaAllocationCreateInfo* rs_Wishes;
typedef const VkMemoryRequirements* rs_Needs;
typedef const VkBufferCreateInfo* rs_BufferInfo;
typedef const VkImageCreateInfo* rs_ImageInfo;
typedef const VkDeviceSize* rs_Sizes;

RS_VOID(vmaDestroyAllocator, 1, (VmaAllocator))
RS_VOID(vmaGetAllocatorInfo, 2, (VmaAllocator, VmaAllocatorInfo*))
RS_VOID(vmaGetPhysicalDeviceProperties, 2, (VmaAllocator, const VkPhysicalDeviceProperties**))
RS_VOID(vmaGetMemoryProperties, 2, (VmaAllocator, const VkPhysicalDeviceMemoryProperties**))
RS_VOID(vmaGetMemoryTypeProperties, 3, (VmaAllocator, uint32_t, VkMemoryPropertyFlags*))
RS_VOID(vmaSetCurrentFrameIndex, 2, (VmaAllocator, uint32_t))
RS_VOID(vmaCalculateStatistics, 2, (VmaAllocator, VmaTotalStatistics*))
RS_VOID(vmaGetHeapBudgets, 2, (VmaAllocator, VmaBudget*))
RS_RESULT(vmaCheckCorruption, 2, (VmaAllocator, uint32_t))
RS_RESULT(vmaFindMemoryTypeIndex, 4, (VmaAllocator, uint32_t, rs_Wishes, uint32_t*))
RS_RESULT(vmaFindMemoryTypeIndexForBufferInfo, 4, (VmaAllocator, rs_BufferInfo, rs_Wishes, uint32_t*))
RS_RESULT(vmaFindMemoryTypeIndexForImageInfo, 4, (VmaAllocator, rs_ImageInfo, rs_Wishes, uint32_t*))

RS_RESULT(vmaCreatePool, 3, (VmaAllocator, const VmaPoolCreateInfo*, VmaPool*))
RS_VOID(vmaDestroyPool, 2, (VmaAllocator, VmaPool))
RS_VOID(vmaGetPoolStatistics, 3, (VmaAllocator, VmaPool, VmaStatistics*))
RS_VOID(vmaCalculatePoolStatistics, 3, (VmaAllocator, VmaPool, VmaDetailedStatistics*))
RS_RESULT(vmaCheckPoolCorruption, 2, (VmaAllocator, VmaPool))
RS_VOID(vmaGetPoolName, 3, (VmaAllocator, VmaPool, const char**))
RS_VOID(vmaSetPoolName, 3, (VmaAllocator, VmaPool, const char*))

RS_RESULT(vmaAllocateMemory, 5, (VmaAllocator, rs_Needs, rs_Wishes, VmaAllocation*, VmaAllocationInfo*))
RS_RESULT(vmaAllocateDedicatedMemory, 6, (VmaAllocator, rs_Needs, rs_Wishes, void*, VmaAllocation*, VmaAllocationInfo*))
RS_RESULT(vmaAllocateMemoryPages, 6, (VmaAllocator, rs_Needs, rs_Wishes, size_t, VmaAllocation*, VmaAllocationInfo*))
RS_RESULT(vmaAllocateMemoryForBuffer, 5, (VmaAllocator, VkBuffer, rs_Wishes, VmaAllocation*, VmaAllocationInfo*))
RS_RESULT(vmaAllocateMemoryForImage, 5, (VmaAllocator, VkImage, rs_Wishes, VmaAllocation*, VmaAllocationInfo*))
RS_VOID(vmaFreeMemory, 2, (VmaAllocator, VmaAllocation))
RS_VOID(vmaFreeMemoryPages, 3, (VmaAllocator, size_t, const VmaAllocation*))
RS_VOID(vmaGetAllocationInfo, 3, (VmaAllocator, VmaAllocation, VmaAllocationInfo*))
RS_VOID(vmaGetAllocationInfo2, 3, (VmaAllocator, VmaAllocation, struct VmaAllocationInfo2*))
RS_VOID(vmaSetAllocationUserData, 3, (VmaAllocator, VmaAllocation, void*))
RS_VOID(vmaSetAllocationName, 3, (VmaAllocator, VmaAllocation, const char*))
RS_VOID(vmaGetAllocationMemoryProperties, 3, (VmaAllocator, VmaAllocation, VkMemoryPropertyFlags*))

RS_RESULT(vmaMapMemory, 3, (VmaAllocator, VmaAllocation, void**))
RS_VOID(vmaUnmapMemory, 2, (VmaAllocator, VmaAllocation))
RS_RESULT(vmaFlushAllocations, 5, (VmaAllocator, uint32_t, const VmaAllocation*, rs_Sizes, rs_Sizes))
RS_RESULT(vmaInvalidateAllocations, 5, (VmaAllocator, uint32_t, const VmaAllocation*, rs_Sizes, rs_Sizes))
RS_RESULT(vmaCopyMemoryToAllocation, 5, (VmaAllocator, const void*, VmaAllocation, VkDeviceSize, VkDeviceSize))
RS_RESULT(vmaCopyAllocationToMemory, 5, (VmaAllocator, VmaAllocation, VkDeviceSize, void*, VkDeviceSize))

RS_RESULT(vmaBeginDefragmentation, 3, (VmaAllocator, const VmaDefragmentationInfo*, VmaDefragmentationContext*))
RS_VOID(vmaEndDefragmentation, 3, (VmaAllocator, VmaDefragmentationContext, VmaDefragmentationStats*))
RS_RESULT(vmaBeginDefragmentationPass, 3, (VmaAllocator, VmaDefragmentationContext, VmaDefragmentationPassMoveInfo*))
RS_RESULT(vmaEndDefragmentationPass, 3, (VmaAllocator, VmaDefragmentationContext, VmaDefragmentationPassMoveInfo*))

RS_RESULT(vmaCreateBuffer, 6, (VmaAllocator, rs_BufferInfo, rs_Wishes, VkBuffer*, VmaAllocation*, VmaAllocationInfo*))
RS_RESULT(vmaCreateBufferWithAlignment, 7,
          (VmaAllocator, rs_BufferInfo, rs_Wishes, VkDeviceSize, VkBuffer*, VmaAllocation*, VmaAllocationInfo*))
RS_RESULT(vmaCreateDedicatedBuffer, 7,
          (VmaAllocator, rs_BufferInfo, rs_Wishes, void*, VkBuffer*, VmaAllocation*, VmaAllocationInfo*))
RS_RESULT(vmaCreateAliasingBuffer2, 5, (VmaAllocator, VmaAllocation, VkDeviceSize, rs_BufferInfo, VkBuffer*))
RS_RESULT(vmaBindBufferMemory2, 5, (VmaAllocator, VmaAllocation, VkDeviceSize, VkBuffer, const void*))
RS_VOID(vmaDestroyBuffer, 3, (VmaAllocator, VkBuffer, VmaAllocation))

RS_RESULT(vmaCreateImage, 6, (VmaAllocator, rs_ImageInfo, rs_Wishes, VkImage*, VmaAllocation*, VmaAllocationInfo*))
RS_RESULT(vmaCreateDedicatedImage, 7,
          (VmaAllocator, rs_ImageInfo, rs_Wishes, void*, VkImage*, VmaAllocation*, VmaAllocationInfo*))
RS_RESULT(vmaCreateAliasingImage2, 5, (VmaAllocator, VmaAllocation, VkDeviceSize, rs_ImageInfo, VkImage*))
RS_RESULT(vmaBindImageMemory2, 5, (VmaAllocator, VmaAllocation, VkDeviceSize, VkImage, const void*))
RS_VOID(vmaDestroyImage, 3, (VmaAllocator, VkImage, VmaAllocation))

RS_VOID(vmaDestroyVirtualBlock, 1, (VmaVirtualBlock))
RS_RESULT(vmaVirtualAllocate, 4,
          (VmaVirtualBlock, const VmaVirtualAllocationCreateInfo*, VmaVirtualAllocation*, VkDeviceSize*))
RS_VOID(vmaVirtualFree, 2, (VmaVirtualBlock, VmaVirtualAllocation))
RS_VOID(vmaClearVirtualBlock, 1, (VmaVirtualBlock))
RS_VOID(vmaGetVirtualAllocationInfo, 3, (VmaVirtualBlock, VmaVirtualAllocation, VmaVirtualAllocationInfo*))
RS_VOID(vmaSetVirtualAllocationUserData, 3, (VmaVirtualBlock, VmaVirtualAllocation, void*))
RS_VOID(vmaGetVirtualBlockStatistics, 2, (VmaVirtualBlock, VmaStatistics*))
RS_VOID(vmaCalculateVirtualBlockStatistics, 2, (VmaVirtualBlock, VmaDetailedStatistics*))

#if VMA_STATS_STRING_ENABLED
RS_VOID(vmaBuildStatsString, 3, (VmaAllocator, char**, VkBool32))
RS_VOID(vmaFreeStatsString, 2, (VmaAllocator, char*))
RS_VOID(vmaBuildVirtualBlockStatsString, 3, (VmaVirtualBlock, char**, VkBool32))
RS_VOID(vmaFreeVirtualBlockStatsString, 2, (VmaVirtualBlock, char*))
#endif

/* Those that are a case of another. */

RS_DEFINE(VkResult, vmaFlushAllocation, 4, (VmaAllocator, VmaAllocation, VkDeviceSize, VkDeviceSize)) {
    return rs_vmaFlushAllocations(a, 1, &b, &c, &d);
}
RS_DEFINE(VkResult, vmaInvalidateAllocation, 4, (VmaAllocator, VmaAllocation, VkDeviceSize, VkDeviceSize)) {
    return rs_vmaInvalidateAllocations(a, 1, &b, &c, &d);
}
RS_DEFINE(VkResult, vmaCreateAliasingBuffer, 4, (VmaAllocator, VmaAllocation, rs_BufferInfo, VkBuffer*)) {
    return rs_vmaCreateAliasingBuffer2(a, b, 0, c, d);
}
RS_DEFINE(VkResult, vmaCreateAliasingImage, 4, (VmaAllocator, VmaAllocation, rs_ImageInfo, VkImage*)) {
    return rs_vmaCreateAliasingImage2(a, b, 0, c, d);
}
RS_DEFINE(VkResult, vmaBindBufferMemory, 3, (VmaAllocator, VmaAllocation, VkBuffer)) {
    return rs_vmaBindBufferMemory2(a, b, 0, c, NULL);
}
RS_DEFINE(VkResult, vmaBindImageMemory, 3, (VmaAllocator, VmaAllocation, VkImage)) {
    return rs_vmaBindImageMemory2(a, b, 0, c, NULL);
}

VkResult rs_vmaCreateVirtualBlock(const VmaVirtualBlockCreateInfo*, VmaVirtualBlock*, void (*)(rs_Topic, const char*));
RS_DEFINE(VkResult, vmaCreateVirtualBlock, 2, (const VmaVirtualBlockCreateInfo*, VmaVirtualBlock*)) {
    return rs_vmaCreateVirtualBlock(a, b, rs_log);
}
RS_DEFINE(VkBool32, vmaIsVirtualBlockEmpty, 1, (VmaVirtualBlock)) {
    VmaStatistics counts;
    return rs_vmaGetVirtualBlockStatistics(a, &counts) != VK_SUCCESS || counts.allocationCount == 0;
}

#if RS_WIN32
RS_RESULT(vmaGetMemoryWin32Handle2, 5, (VmaAllocator, VmaAllocation, VkExternalMemoryHandleTypeFlagBits, HANDLE, HANDLE*))
RS_DEFINE(VkResult, vmaGetMemoryWin32Handle, 4, (VmaAllocator, VmaAllocation, HANDLE, HANDLE*)) {
    return rs_vmaGetMemoryWin32Handle2(a, b, VK_EXTERNAL_MEMORY_HANDLE_TYPE_OPAQUE_WIN32_BIT, c, d);
}
#endif

#ifdef __cplusplus
}
#endif
