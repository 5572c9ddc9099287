// shm_alloc: a standard allocator over the process-wide heap, for C++11 and later.
// SPDX-License-Identifier: MIT OR Apache-2.0
//
// It holds no state, so a container that itself lies in the heap works in every process that maps
// the heap at the same address. Containers take no lock, and must not be used after shm_deinit.
#ifndef SHM_ALLOC_HPP
#define SHM_ALLOC_HPP

#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <new>
#include <type_traits>

#include "shm_alloc.h"

namespace shm_alloc {

template <class T> class allocator {
public:
    using value_type = T;
    using is_always_equal = std::true_type;
    using propagate_on_container_move_assignment = std::true_type;

    constexpr allocator() noexcept = default;
    template <class U> constexpr allocator(const allocator<U> &) noexcept {}

    // Throws std::bad_alloc if the heap is not open, has no room, or lies at an address that is
    // less aligned than T. Without exceptions it aborts.
    T *allocate(std::size_t count) {
        if (count > SIZE_MAX / sizeof(T))
            fail<std::bad_array_new_length>();
        // A block is aligned to its size, which is a multiple of T's alignment.
        void *block = ptr_malloc((count ? count : 1) * sizeof(T));
        if (!block || reinterpret_cast<std::uintptr_t>(block) % alignof(T) != 0) {
            ptr_free(block);
            fail<std::bad_alloc>();
        }
        return static_cast<T *>(block);
    }

    void deallocate(T *block, std::size_t) noexcept { ptr_free(block); }

private:
    template <class Exception> [[noreturn]] static void fail() {
#ifdef __cpp_exceptions
        throw Exception();
#else
        std::abort();
#endif
    }
};

template <class T, class U> constexpr bool operator==(const allocator<T> &, const allocator<U> &) noexcept {
    return true;
}

template <class T, class U> constexpr bool operator!=(const allocator<T> &, const allocator<U> &) noexcept {
    return false;
}

} // namespace shm_alloc

#endif
