// Standard containers in the shared heap. Each run is a process of its own that adds to one index.
//
//     c++ examples/containers.cpp $(pkg-config --cflags --libs shm_alloc) -o containers
//     export SHM_FILE=/dev/shm/containers.heap
//     index=$(./containers new)
//     ./containers "$index" to be or
//     ./containers "$index" not to be
//     rm "$SHM_FILE"
//
// The containers take no lock, so run one at a time.
#include <iostream>
#include <map>
#include <shm_alloc.hpp>
#include <string>
#include <vector>

using String = std::basic_string<char, std::char_traits<char>, shm_alloc::allocator<char>>;
using Positions = std::vector<int, shm_alloc::allocator<int>>;

struct Index {
    std::map<String, Positions, std::less<String>, shm_alloc::allocator<std::pair<const String, Positions>>> words;
    int count = 0;
};

int main(int argc, char **argv) {
    if (argc < 2) {
        std::cerr << "usage: containers new | containers INDEX [WORD...]\n";
        return 2;
    }
    // Containers hold pointers, so every process maps the heap at one address.
    shm_options options{};
    options.address = reinterpret_cast<void *>(0x120000000000);
    if (!shm_init_with(&options, sizeof options)) {
        std::cerr << "containers: " << shm_last_error() << '\n';
        return 1;
    }
    if (std::string(argv[1]) == "new") {
        Index *index = new (shm_alloc::allocator<Index>().allocate(1)) Index;
        std::cout << SHM_ADDR_TO_OFFT(index) << '\n';
        return 0;
    }

    shm_offt offset = std::strtoul(argv[1], nullptr, 10);
    if (shm_usable_size(offset) < sizeof(Index)) {
        std::cerr << "containers: " << argv[1] << " is not an index\n";
        return 1;
    }
    Index &index = *static_cast<Index *>(SHM_OFFT_TO_ADDR(offset));
    for (int i = 2; i < argc; i++)
        index.words[argv[i]].push_back(index.count++);
    for (const auto &entry : index.words) {
        std::cout << entry.first << ':';
        for (int position : entry.second)
            std::cout << ' ' << position;
        std::cout << '\n';
    }
}
