// shm_alloc: standard allocators over the process-wide heap, for C++11 and later.
// SPDX-License-Identifier: MIT OR Apache-2.0
//
// They hold no state, so a container that itself lies in the heap works in other processes too: with
// `allocator` if all map the heap at the same address, and with `offset_allocator` anywhere. Containers
// take no lock, and must not be used after shm_deinit. shm_alloc/objects.hpp has the rest of the heap.
#ifndef SHM_ALLOC_HPP
#define SHM_ALLOC_HPP

#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <new>
#include <type_traits>

#include "shm_alloc.h"
#include "shm_alloc/offset_ptr.hpp"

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
        // Up to 64 KiB, a block of either fit has any alignment that divides its size.
        std::size_t size = (count ? count : 1) * sizeof(T);
        void *block = alignof(T) <= 65536 ? ptr_malloc(size) : aligned(size);
        if (!block || reinterpret_cast<std::uintptr_t>(block) % alignof(T) != 0) {
            ptr_free(block);
            fail<std::bad_alloc>();
        }
        return static_cast<T *>(block);
    }

    void deallocate(T *block, std::size_t) noexcept { ptr_free(block); }

private:
    static void *aligned(std::size_t size) {
        shm_offt offset = shm_aligned_alloc(alignof(T), size);
        return offset == SHM_NULL ? nullptr : SHM_OFFT_TO_ADDR(offset);
    }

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

// As `allocator`, for containers that keep their pointers in the allocator's own type.
template <class T> class offset_allocator {
public:
    using value_type = T;
    using pointer = offset_ptr<T>;
    using is_always_equal = std::true_type;
    using propagate_on_container_move_assignment = std::true_type;

    constexpr offset_allocator() noexcept = default;
    template <class U> constexpr offset_allocator(const offset_allocator<U> &) noexcept {}

    pointer allocate(std::size_t count) { return allocator<T>().allocate(count); }
    void deallocate(pointer block, std::size_t) noexcept { ptr_free(block.get()); }
};

template <class T, class U>
constexpr bool operator==(const offset_allocator<T> &, const offset_allocator<U> &) noexcept {
    return true;
}

template <class T, class U>
constexpr bool operator!=(const offset_allocator<T> &, const offset_allocator<U> &) noexcept {
    return false;
}

} // namespace shm_alloc

#endif
