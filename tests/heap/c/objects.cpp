// The types of shm_alloc/objects.hpp, on a heap of their own.
#include <signal.h>

#include <mutex>
#include <shm_alloc/objects.hpp>
#include <vector>

#include "expect.h"

using namespace shm_alloc;
static const std::chrono::milliseconds at_once(0), briefly(1);

#ifdef __cpp_exceptions
#define EXPECT_THROW(call, type, cause)                                                                      \
    try {                                                                                                    \
        call;                                                                                                \
        EXPECT(!"a throw");                                                                                  \
    } catch (const type &thrown) {                                                                           \
        expect(strstr(thrown.what(), cause) != nullptr, cause, thrown.what(), __LINE__);                     \
    }
#else
#define EXPECT_THROW(call, type, cause)
#endif

template <class Bytes> std::string text(const Bytes &bytes) { return {bytes.data(), bytes.size()}; }

static std::uint64_t live(const heap &own) {
    EXPECT(shm_heap_recover(own.native_handle(), nullptr, 0));
    return own.stats().live_blocks;
}

template <class Work> pid_t in_child(Work work) {
    pid_t child = fork();
    if (child == 0)
        work(), _exit(0);
    return child;
}

struct Counter {
    explicit Counter(int start) : value(start) { alive++; }
    ~Counter() { alive--; }
    static int alive;
    mutex lock;
    int value;
};
int Counter::alive;

static void blocks(const heap &own) {
    unique_block block = own.make_block("one"), moved = std::move(block);
    EXPECT(!block && text(moved) == "one" && live(own) == 1);
    // A child that ends its copy leaves the block alone, and one that is killed leaks nothing.
    EXPECT(succeeds(in_child([&] { moved = {}; })));
    EXPECT(!succeeds(in_child([&] { block = own.make_block(100), raise(SIGKILL); })));
    EXPECT(text(moved) == "one" && live(own) == 1);
    moved = {};
    EXPECT(live(own) == 0);
    EXPECT_THROW(own.make_block(100 * MIB), std::bad_alloc, "SHM_SIZE");
}

static void named(const heap &own) {
    EXPECT(!own.find<Counter>("counter"));
    auto count = [&] {
        Counter &counter = own.find_or_construct<Counter>("counter", 5);
        for (int turn = 0; turn < 20000; turn++) {
            std::lock_guard<mutex> guard(counter.lock);
            *static_cast<volatile int *>(&counter.value) = counter.value + 1;
        }
    };
    pid_t racers[] = {in_child(count), in_child(count), in_child(count)};
    for (pid_t racer : racers)
        EXPECT(succeeds(racer));
    Counter &counter = own.find_or_construct<Counter>("counter", 0);
    EXPECT(counter.value == 60005 && Counter::alive == 0);
    EXPECT(!succeeds(in_child([&] { counter.lock.lock(), raise(SIGKILL); })));
    {
        std::unique_lock<mutex> guard(counter.lock, std::chrono::seconds(60));
        EXPECT(guard.owns_lock() && counter.lock.holder_died());
        EXPECT(succeeds(
            in_child([&] { EXPECT(!counter.lock.try_lock() && !counter.lock.try_lock_for(briefly)); })));
    }
    EXPECT_THROW(own.find<double>("counter"), error, "wrong type");
    EXPECT_THROW(own.queue("counter", 1), error, "type");
    EXPECT(own.destroy<Counter>("counter") && !own.destroy<Counter>("counter") && Counter::alive == -1);
}

static void queues(const heap &own, const heap &other) {
    queue jobs = own.queue("jobs", 1);
    unique_block second = own.make_block("second");
    EXPECT(!jobs.receive(at_once) && jobs.send(own.make_block("first")) && jobs.count() == 1);
    EXPECT(!jobs.send(std::move(second), briefly) && second);
    EXPECT(text(jobs.receive()) == "first" && jobs.send(std::move(second)) && !second);
    EXPECT_THROW(jobs.send(other.make_block(1)), error, "another heap");
    static_cast<void>(other);
    jobs.close();
    EXPECT(text(jobs.receive()) == "second" && !jobs.receive());
    EXPECT_THROW(jobs.send(own.make_block(1)), error, "closed");
    EXPECT(shm_heap_queue_destroy(own.native_handle(), "jobs"));
}

static void values(const heap &own) {
    cell current = own.cell("current");
    shared_value one = own.make_value("one"), two = own.make_value(std::string("two")), copy = one;
    EXPECT(!current.load() && current.compare_and_swap({}, one) && !current.compare_and_swap(two, two));
    one = {};
    EXPECT(text(current.swap(two)) == "one" && text(copy) == "one" && text(current.load()) == "two");
    current.store({});

    topic news = own.topic("news", 1);
    subscription reader = news.subscribe();
    EXPECT(news.subscribers() == 1 && !reader.receive(briefly) && news.publish(copy) && news.publish(two));
    EXPECT(text(reader.receive()) == "two" && reader.missed() == 1);
}

static void maps(const heap &own) {
    map table = own.map("table");
    table.put("key", "value");
    map_ref held = table.get("key");
    EXPECT(!table.put_if_absent("key", "other") && !table.compare_and_swap("key", "other", "new"));
    EXPECT(table.compare_and_swap("key", "value", std::vector<char>()) && held.str() == "value");
    EXPECT(table.get("key") && table.get("key").size() == 0 && !table.get("absent"));
    EXPECT(table.add("sum", 2) == 2 && table.add("sum", 3) == 5 && table.count() == 2);
    std::size_t sizes = 0;
    table.walk([&](bytes key, bytes value) { sizes += key.size + value.size; });
    EXPECT(sizes == 14 && table.remove("key") && !table.remove("key"));
    EXPECT_THROW(table.walk([](bytes, bytes) { throw std::runtime_error("mine"); }), std::exception, "mine");
    table.put("brief", "", briefly), usleep(50000);
    EXPECT(!table.get("brief"));
    table.clear();
    EXPECT(table.count() == 0);
}

int main() {
    heap own("own.heap", 16 * MIB), other("other.heap", 4 * MIB);
    blocks(own), named(own), queues(own, other);
    EXPECT(live(own) == 0 && live(other) == 0);
    values(own), maps(own);
    EXPECT(shm_heap_check(own.native_handle()));
    EXPECT_THROW(heap("no/such/folder"), error, "No such file");
    EXPECT_THROW(heap_ref().make_block(1), error, "shm_init");
}
