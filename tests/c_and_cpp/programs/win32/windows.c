#include "windows.h"

#include <assert.h>

struct Windows windows;

HANDLE GetCurrentProcess(void) { return &windows; }

int DuplicateHandle(HANDLE from, HANDLE handle, HANDLE to, HANDLE* copy, DWORD access, int inherits, DWORD options) {
    assert(from == &windows && !access && !inherits && options == DUPLICATE_SAME_ACCESS);
    assert(!windows.original || handle == windows.original);
    windows.original = handle;
    windows.process = to;
    *copy = (HANDLE)++windows.copies;
    return 1;
}

int CloseHandle(HANDLE handle) {
    assert(handle == windows.original);
    return ++windows.closed;
}
