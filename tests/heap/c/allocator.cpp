// shm_alloc::allocator: rebinding, alignment, and each way to fail.
#include <list>
#include <memory>
#include <shm_alloc.hpp>
#include <vector>

#include "expect.h"

using shm_alloc::allocator;

struct alignas(256) Wide {
    char byte;
};

struct alignas(1 << 17) Vast {
    char byte;
};

template <class Exception, class T> static bool throws(std::size_t count) {
    try {
        allocator<T>().allocate(count);
    } catch (const Exception &) {
        return true;
    }
    return false;
}

int main() {
    static_assert(std::is_empty<allocator<int>>::value && allocator<int>() == allocator<char>(), "stateless");
    EXPECT((throws<std::bad_alloc, int>(1)));
    EXPECT(shm_init(reinterpret_cast<void *>(0x2000000000 + sysconf(_SC_PAGESIZE)), nullptr));
    {
        std::list<int, allocator<int>> list(100, 7);
        std::vector<Wide, allocator<Wide>> wide(3);
        auto shared = std::allocate_shared<int>(allocator<int>(), 7);
        EXPECT(reinterpret_cast<std::uintptr_t>(wide.data()) % 256 == 0 && list.back() == *shared);
        EXPECT_LIVE_BLOCKS(102);
    }
    EXPECT((throws<std::bad_alloc, char>(get_shm_max_allocatable_size() + 1)));
    EXPECT((throws<std::bad_array_new_length, int>(SIZE_MAX / 4 + 2)));
    EXPECT((throws<std::bad_alloc, Vast>(1)));
    EXPECT_LIVE_BLOCKS(0);
}
