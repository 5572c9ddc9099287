// A Boost.Interprocess hash map under its mutex, behind the functions of maps/stores.rs.
#include <array>
#include <boost/interprocess/allocators/allocator.hpp>
#include <boost/interprocess/managed_mapped_file.hpp>
#include <boost/interprocess/sync/interprocess_mutex.hpp>
#include <boost/unordered_map.hpp>
#include <mutex>
#include <string_view>

namespace ipc = boost::interprocess;
using Key = std::array<char, 16>;
using Value = std::array<char, 100>;

struct Hash {
    size_t operator()(const Key &key) const { return std::hash<std::string_view>()({key.data(), key.size()}); }
};

using Allocator = ipc::allocator<std::pair<const Key, Value>, ipc::managed_mapped_file::segment_manager>;
using Map = boost::unordered_map<Key, Value, Hash, std::equal_to<Key>, Allocator>;

struct Store {
    ipc::managed_mapped_file file;
    ipc::interprocess_mutex &mutex = *file.construct<ipc::interprocess_mutex>("mutex")();
    Map &map = *file.construct<Map>("map")(file.get_segment_manager());
};

extern "C" void *store_open(const char *path) { return new Store{{ipc::create_only, path, 512 << 20}}; }

extern "C" void store_get(Store *store, const Key *key, Value *value) {
    std::lock_guard<ipc::interprocess_mutex> held(store->mutex);
    *value = store->map.at(*key);
}

extern "C" void store_put(Store *store, const Key *key, const Value *value) {
    std::lock_guard<ipc::interprocess_mutex> held(store->mutex);
    store->map[*key] = *value;
}

extern "C" void store_close(Store *store) { delete store; }
