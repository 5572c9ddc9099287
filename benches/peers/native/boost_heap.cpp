// Boost.Interprocess with its default algorithm and mutex, behind the signatures of malloc and free.
// The library is header-only, so these functions are its entry points and add no call.
#include <boost/interprocess/managed_mapped_file.hpp>
#include <cstdio>

namespace ipc = boost::interprocess;

static ipc::managed_mapped_file::segment_manager *segment;

extern "C" bool boost_create(const char *path, std::size_t size) {
    try {
        segment = (new ipc::managed_mapped_file(ipc::create_only, path, size))->get_segment_manager();
        return true;
    } catch (const std::exception &error) {
        std::fprintf(stderr, "%s\n", error.what());
        return false;
    }
}

extern "C" void *boost_malloc(std::size_t size) { return segment->allocate(size, std::nothrow); }

extern "C" void boost_free(void *block) { segment->deallocate(block); }
