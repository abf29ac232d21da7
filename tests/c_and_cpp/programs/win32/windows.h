/* As much of Windows as Vulkan's headers and vma_rs.c name. */
#pragma once

#include <stddef.h>

typedef unsigned long DWORD;
typedef const wchar_t* LPCWSTR;
typedef void* HANDLE;
typedef struct HINSTANCE__* HINSTANCE;
typedef struct HWND__* HWND;
typedef struct HMONITOR__* HMONITOR;
typedef struct _SECURITY_ATTRIBUTES SECURITY_ATTRIBUTES;

#define FALSE 0
#define DUPLICATE_SAME_ACCESS 2

/* What the calls below have seen. They serve a single handle. */
extern struct Windows {
    HANDLE original, process;
    size_t copies;
    int closed;
} windows;

HANDLE GetCurrentProcess(void);
int DuplicateHandle(HANDLE from, HANDLE handle, HANDLE to, HANDLE* copy, DWORD access, int inherits, DWORD options);
int CloseHandle(HANDLE handle);
