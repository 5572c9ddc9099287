// Boost.Interprocess's message_queue behind C functions.
#include <boost/interprocess/ipc/message_queue.hpp>

namespace ipc = boost::interprocess;

// The name goes at once. A forked child shares the mapping.
extern "C" void *queue_create(const char *name, size_t capacity, size_t size) {
    auto *queue = new ipc::message_queue(ipc::create_only, name, capacity, size);
    ipc::message_queue::remove(name);
    return queue;
}

extern "C" void queue_send(void *queue, const void *message, size_t size) {
    static_cast<ipc::message_queue *>(queue)->send(message, size, 0);
}

extern "C" void queue_receive(void *queue, void *message, size_t size) {
    ipc::message_queue::size_type received;
    unsigned priority;
    static_cast<ipc::message_queue *>(queue)->receive(message, size, received, priority);
}

extern "C" void queue_destroy(void *queue) { delete static_cast<ipc::message_queue *>(queue); }
