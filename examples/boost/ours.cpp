// What theirs.cpp does with Boost.Interprocess.
//
//     c++ examples/boost/ours.cpp $(pkg-config --cflags --libs shm_alloc) -o ours
//     SHM_SIZE=64M ./ours /dev/shm/ours.heap jobs
#include <boost/container/vector.hpp>
#include <iostream>
#include <mutex>
#include <shm_alloc/objects.hpp>

using Allocator = shm_alloc::offset_allocator<int>;

struct Scores {
    shm_alloc::mutex lock;
    boost::container::vector<int, Allocator> all;
};

int main(int argc, char **argv) {
    if (argc != 3 || !shm_init(nullptr, argv[1])) {
        std::cerr << (argc != 3 ? "usage: ours FILE QUEUE" : shm_last_error()) << '\n';
        return 1;
    }
    shm_alloc::heap_ref heap;

    Scores &scores = heap.find_or_construct<Scores>("scores");
    {
        std::lock_guard<shm_alloc::mutex> guard(scores.lock);
        scores.all.push_back(7);
    }
    Scores *found = heap.find<Scores>("scores");
    std::cout << found->all.back() << '\n';
    heap.destroy<Scores>("scores");

    void *block = ptr_malloc(100);
    shm_offt offset = SHM_ADDR_TO_OFFT(block);
    ptr_free(SHM_OFFT_TO_ADDR(offset));

    shm_alloc::queue jobs = heap.queue(argv[2], 8);
    jobs.send(heap.make_block({"hello", 6}));
    shm_alloc::unique_block job = jobs.receive();
    std::cout << job.data() << '\n';
    shm_queue_destroy(argv[2]);

    std::cout << (heap.stats().free_bytes >> 20) << " MiB are free\n";
    shm_remove(argv[1], true);
}
