// Boost.Interprocess's common calls. ours.cpp does the same with shm_alloc.
#include <boost/container/vector.hpp>
#include <boost/interprocess/allocators/allocator.hpp>
#include <boost/interprocess/ipc/message_queue.hpp>
#include <boost/interprocess/managed_mapped_file.hpp>
#include <boost/interprocess/sync/interprocess_mutex.hpp>
#include <iostream>
#include <mutex>

namespace ip = boost::interprocess;
using Allocator = ip::allocator<int, ip::managed_mapped_file::segment_manager>;

struct Scores {
    explicit Scores(Allocator allocator) : all(allocator) {}
    ip::interprocess_mutex lock;
    boost::container::vector<int, Allocator> all;
};

int main(int, char **argv) {
    ip::managed_mapped_file heap(ip::open_or_create, argv[1], 64 << 20);

    Scores &scores = *heap.find_or_construct<Scores>("scores")(heap.get_segment_manager());
    {
        std::lock_guard<ip::interprocess_mutex> guard(scores.lock);
        scores.all.push_back(7);
    }
    Scores *found = heap.find<Scores>("scores").first;
    std::cout << found->all.back() << '\n';
    heap.destroy<Scores>("scores");

    void *block = heap.allocate(100);
    auto offset = heap.get_handle_from_address(block);
    heap.deallocate(heap.get_address_from_handle(offset));

    ip::message_queue jobs(ip::open_or_create, argv[2], 8, 100);
    jobs.send("hello", 6, 0);
    char job[100];
    std::size_t size;
    unsigned priority;
    jobs.receive(job, sizeof job, size, priority);
    std::cout << job << '\n';
    ip::message_queue::remove(argv[2]);

    std::cout << (heap.get_free_memory() >> 20) << " MiB are free\n";
    ip::file_mapping::remove(argv[1]);
}
