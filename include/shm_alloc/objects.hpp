// shm_alloc: what a heap offers, as C++11 types that clean up after themselves.
// SPDX-License-Identifier: MIT OR Apache-2.0
//
// The calls wrap the C functions, which shm_alloc(3) describes. A failure throws
// `no_memory` or `error`, or aborts if exceptions are off. An outcome that is to be expected, such as
// a timeout or an absent key, is false or an empty object instead. Nothing may outlive its heap.
#ifndef SHM_ALLOC_OBJECTS_HPP
#define SHM_ALLOC_OBJECTS_HPP

#include <pthread.h>

#include <cerrno>
#include <chrono>
#include <cstring>
#include <exception>
#include <initializer_list>
#include <memory>
#include <string>
#include <system_error>
#include <typeinfo>
#include <utility>

#include "../shm_alloc.hpp"

namespace shm_alloc {

// Its code is the errno, and its text that of shm_last_error.
class error : public std::system_error {
public:
    error(int code, const char *text) : std::system_error(code, std::generic_category()), text_(text) {}
    const char *what() const noexcept override { return text_.what(); }

private:
    std::runtime_error text_;
};

// Its text gives the size asked for, the largest that fits and the setting to change.
class no_memory : public std::bad_alloc {
public:
    explicit no_memory(const char *text) : text_(text) {}
    const char *what() const noexcept override { return text_.what(); }

private:
    std::runtime_error text_;
};

// A timeout, or the time that an entry lives: any std::chrono duration, or `{}` for ever.
class time_limit {
public:
    time_limit() noexcept = default;
    template <class Rep, class Period> time_limit(std::chrono::duration<Rep, Period> time) noexcept {
        long double count = std::chrono::duration<long double, std::nano>(time).count();
        nanoseconds = count >= 9e18L ? SHM_FOREVER : count > 0 ? static_cast<std::int64_t>(count) : 0;
    }

    std::int64_t nanoseconds = SHM_FOREVER;
};

// A key or a value to pass in: a C string without its zero, or anything with data() and size().
struct bytes {
    bytes(const void *data, std::size_t size) noexcept : data(data), size(size) {}
    bytes(const char *text) noexcept : bytes(text, std::strlen(text)) {}
    template <class Range, class = decltype(std::declval<const Range &>().data())>
    bytes(const Range &range) noexcept : bytes(range.data(), range.size() * sizeof *range.data()) {}

    const void *data;
    std::size_t size;
};

namespace detail {

[[noreturn]] inline void fail(int code, const char *text) {
#ifdef __cpp_exceptions
    if (code == ENOMEM)
        throw no_memory(text);
    throw error(code, text);
#else
    fprintf(stderr, "shm_alloc: %s (errno %d)\n", text, code);
    std::abort();
#endif
}

// Passes on the result of a C call, unless that has failed with an errno that is not `expected`.
template <class T> T check(T result, std::initializer_list<int> expected = {}) {
    if (result)
        return result;
    int code = errno;
    for (int harmless : expected)
        if (code == harmless)
            return result;
    fail(code, shm_last_error());
}

// It changes in a forked child, which leaves what it has inherited to its parent.
inline unsigned long generation() noexcept {
    static unsigned long count = 0;
    static const int is_registered = pthread_atfork(nullptr, nullptr, [] { ++count; });
    return static_cast<void>(is_registered), count;
}

template <class T, void (*end)(T *)> struct ender {
    void operator()(T *thing) const noexcept { end(thing); }
};
template <class T, void (*end)(T *)> using owner = std::unique_ptr<T, ender<T, end>>;

// Bytes in a heap on which this process has one claim. `Kind::end` gives that up.
template <class Kind> class claim {
public:
    claim() noexcept = default;
    claim(shm_heap *heap, shm_offt offset, std::size_t size) noexcept
        : heap_(heap), offset_(offset), size_(size), generation_(generation()) {}
    claim(claim &&other) noexcept { swap(other); }
    claim &operator=(claim &&other) noexcept {
        claim(std::move(other)).swap(*this);
        return *this;
    }
    ~claim() {
        if (offset_ != SHM_NULL && generation_ == generation())
            Kind::end(heap_, offset_);
    }

    explicit operator bool() const noexcept { return offset_ != SHM_NULL; }
    shm_heap *heap() const noexcept { return heap_; }
    shm_offt offset() const noexcept { return offset_; }
    std::size_t size() const noexcept { return size_; }
    char *data() const noexcept {
        return *this ? static_cast<char *>(shm_heap_base(heap_)) + offset_ : nullptr;
    }
    template <class T> T *as() const noexcept { return reinterpret_cast<T *>(data()); }

    // Leaves the claim to the caller, for the C functions.
    shm_offt release() noexcept {
        shm_offt offset = offset_;
        offset_ = SHM_NULL, size_ = 0;
        return offset;
    }

    void swap(claim &other) noexcept {
        std::swap(heap_, other.heap_), std::swap(offset_, other.offset_);
        std::swap(size_, other.size_), std::swap(generation_, other.generation_);
    }

    // The offset, for a structure of `heap`.
    shm_offt offset_in(shm_heap *heap) const {
        if (*this && heap != heap_)
            fail(EINVAL, "the block or value belongs to another heap");
        return offset_;
    }

private:
    shm_heap *heap_ = nullptr;
    shm_offt offset_ = SHM_NULL;
    std::size_t size_ = 0;
    unsigned long generation_ = 0;
};

} // namespace detail

// A block that is freed with this object, or with its process.
class unique_block : public detail::claim<unique_block> {
public:
    using claim::claim;

private:
    friend claim;
    static void end(shm_heap *heap, shm_offt offset) noexcept { shm_heap_free(heap, offset); }
};

// Bytes that are freed with their last holder in any process. Fill them in before others get them.
class shared_value : public detail::claim<shared_value> {
public:
    shared_value() noexcept = default;
    // Takes over a hold.
    shared_value(shm_heap *heap, shm_offt value) noexcept
        : claim(heap, value,
                value == SHM_NULL ? 0 : static_cast<std::size_t>(shm_heap_shared_size(heap, value))) {}
    shared_value(const shared_value &other)
        : claim(other.heap(),
                other && detail::check(shm_heap_hold(other.heap(), other.offset())) ? other.offset()
                                                                                    : SHM_NULL,
                other.size()) {}
    shared_value(shared_value &&) noexcept = default;
    shared_value &operator=(shared_value other) noexcept {
        swap(other);
        return *this;
    }

private:
    friend claim;
    static void end(shm_heap *heap, shm_offt offset) noexcept { shm_heap_release(heap, offset); }
};

namespace detail {

// A structure that lies in a heap, so that copies of this object are the same structure.
template <class Native> class structure {
public:
    structure(shm_heap *heap, Native *native) : heap_(heap), native_(check(native)) {}
    Native *native_handle() const noexcept { return native_; }

protected:
    shm_heap *heap_;
    Native *native_;
};

} // namespace detail

// The current one of a series of shared values. An empty value stands for none.
class cell : public detail::structure<shm_cell> {
public:
    using structure::structure;

    shared_value load() const { return {heap_, detail::check(shm_cell_load(native_), {ENOENT})}; }
    void store(const shared_value &value) const {
        detail::check(shm_cell_store(native_, value.offset_in(heap_)));
    }
    shared_value swap(const shared_value &value) const {
        shm_offt old;
        detail::check(shm_cell_swap(native_, value.offset_in(heap_), &old));
        return {heap_, old};
    }
    bool compare_and_swap(const shared_value &expected, const shared_value &desired) const {
        return detail::check(
            shm_cell_compare_and_swap(native_, expected.offset_in(heap_), desired.offset_in(heap_)),
            {EAGAIN});
    }
};

class queue : public detail::structure<shm_queue> {
public:
    using structure::structure;

    // False after the timeout, and the block then stays the caller's. A closed queue throws.
    bool send(unique_block &&block, time_limit timeout = {}) const {
        bool is_sent = shm_queue_send(native_, block.offset_in(heap_), block.size(), timeout.nanoseconds);
        return detail::check(is_sent, {EAGAIN, ETIMEDOUT}) && block.release() != SHM_NULL;
    }

    // Empty after the timeout, or once the queue is closed and has no more.
    unique_block receive(time_limit timeout = {}) const {
        std::size_t size = 0;
        shm_offt block = shm_queue_receive(native_, &size, timeout.nanoseconds);
        // A block that was sent plain has no owner yet.
        if (detail::check(block, {EAGAIN, ETIMEDOUT, EPIPE}))
            shm_heap_adopt(heap_, block);
        return {heap_, block, size};
    }

    void close() const { detail::check(shm_queue_close(native_)); }
    std::size_t count() const noexcept { return shm_queue_count(native_); }
};

class subscription {
public:
    subscription(shm_heap *heap, shm_subscription *native) : heap_(heap), native_(detail::check(native)) {}

    // Empty after the timeout.
    shared_value receive(time_limit timeout = {}) const {
        return {heap_, detail::check(shm_subscription_receive(native_.get(), timeout.nanoseconds),
                                     {EAGAIN, ETIMEDOUT})};
    }
    std::uint64_t missed() const noexcept { return shm_subscription_missed(native_.get()); }
    shm_subscription *native_handle() const noexcept { return native_.get(); }

private:
    shm_heap *heap_;
    detail::owner<shm_subscription, shm_unsubscribe> native_;
};

class topic : public detail::structure<shm_topic> {
public:
    using structure::structure;

    // False after the timeout.
    bool publish(const shared_value &value, time_limit timeout = {}) const {
        return detail::check(shm_topic_publish(native_, value.offset_in(heap_), timeout.nanoseconds),
                             {EAGAIN, ETIMEDOUT});
    }
    // `flags` are any of SHM_SUBSCRIBE_*.
    subscription subscribe(std::uint32_t flags = 0) const { return {heap_, shm_subscribe(native_, flags)}; }
    std::size_t subscribers() const noexcept { return shm_topic_subscribers(native_); }
};

// A value of a map, which stays as it is while this object lives.
class map_ref {
public:
    map_ref(shm_map *map, bytes key) {
        native_.reset(detail::check(shm_map_get_ref(map, key.data, key.size, &data_, &size_), {ENOENT}));
    }

    explicit operator bool() const noexcept { return native_ != nullptr; }
    const char *data() const noexcept { return *this ? static_cast<const char *>(data_) : nullptr; }
    std::size_t size() const noexcept { return *this ? size_ : 0; }
    std::string str() const { return {data(), data() + size()}; }

private:
    const void *data_ = nullptr;
    std::size_t size_ = 0;
    detail::owner<shm_map_ref, shm_map_unref> native_;
};

class map : public detail::structure<shm_map> {
public:
    using structure::structure;

    map_ref get(bytes key) const { return {native_, key}; }
    void put(bytes key, bytes value, time_limit ttl = {}) const {
        detail::check(shm_map_put(native_, key.data, key.size, value.data, value.size, ttl.nanoseconds));
    }
    bool put_if_absent(bytes key, bytes value, time_limit ttl = {}) const {
        return detail::check(
            shm_map_put_if_absent(native_, key.data, key.size, value.data, value.size, ttl.nanoseconds),
            {EEXIST});
    }
    bool compare_and_swap(bytes key, bytes expected, bytes value, time_limit ttl = {}) const {
        // To C, null means no value, and an empty vector's data may be null.
        const void *old = expected.size ? expected.data : "", *fresh = value.size ? value.data : "";
        return detail::check(shm_map_compare_and_swap(native_, key.data, key.size, old, expected.size, fresh,
                                                      value.size, ttl.nanoseconds),
                             {EAGAIN});
    }
    std::int64_t add(bytes key, std::int64_t delta, time_limit ttl = {}) const {
        std::int64_t sum = 0;
        detail::check(shm_map_add(native_, key.data, key.size, delta, ttl.nanoseconds, &sum));
        return sum;
    }
    bool remove(bytes key) const {
        return detail::check(shm_map_remove(native_, key.data, key.size), {ENOENT});
    }
    void clear() const { detail::check(shm_map_clear(native_)); }
    std::size_t count() const {
        return static_cast<std::size_t>(detail::check(shm_map_count(native_) + 1) - 1);
    }

    // Calls visit(key, value) with `bytes` that are copies.
    template <class Visit> void walk(Visit visit) const {
        struct state {
            Visit &visit;
            std::exception_ptr thrown;
        } all{visit, nullptr};
        auto step = [](const void *key, std::size_t key_size, const void *value, std::size_t size,
                       void *context) {
            state &all = *static_cast<state *>(context);
#ifdef __cpp_exceptions
            // It must not unwind through the library.
            try {
                all.visit(bytes(key, key_size), bytes(value, size));
            } catch (...) {
                all.thrown = std::current_exception();
            }
#else
            all.visit(bytes(key, key_size), bytes(value, size));
#endif
            return all.thrown ? 1 : 0;
        };
        detail::check(shm_map_walk(native_, step, &all));
        if (all.thrown)
            std::rethrow_exception(all.thrown);
    }
};

// A lock that lies in a heap, for std::lock_guard and std::unique_lock. It passes on when its holder dies.
class mutex {
public:
    mutex() noexcept = default;
    mutex(const mutex &) = delete;
    mutex &operator=(const mutex &) = delete;

    void lock() { take({}); }
    bool try_lock() { return take(std::chrono::seconds(0)); }
    bool try_lock_for(time_limit timeout) { return take(timeout); }
    template <class Clock, class Duration>
    bool try_lock_until(std::chrono::time_point<Clock, Duration> moment) {
        return take(moment - Clock::now());
    }
    void unlock() noexcept { shm_mutex_unlock(&native_); }

    // For the holder: whether the one before it died with the lock, and may have left its work half done.
    bool holder_died() const noexcept { return holder_died_; }

private:
    bool take(time_limit timeout) {
        int outcome = shm_mutex_lock(&native_, timeout.nanoseconds);
        if (!detail::check(outcome >= 0, {EBUSY, ETIMEDOUT}))
            return false;
        holder_died_ = outcome == SHM_HOLDER_DIED;
        return true;
    }

    shm_mutex native_{};
    bool holder_died_ = false;
};

// A heap that somebody else keeps open. By default it is that of shm_init, which the allocators use.
class heap_ref {
public:
    heap_ref() noexcept : heap_(shm_heap_global()) {}
    explicit heap_ref(shm_heap *heap) noexcept : heap_(heap) {}
    shm_heap *native_handle() const noexcept { return heap_; }

    unique_block make_block(std::size_t size) const {
        return {heap_, detail::check(shm_heap_malloc_owned(heap_, size)), size};
    }
    unique_block make_block(bytes contents) const { return filled(make_block(contents.size), contents); }
    shared_value make_value(std::size_t size) const {
        return {heap_, detail::check(shm_heap_shared_alloc(heap_, size))};
    }
    shared_value make_value(bytes contents) const { return filled(make_value(contents.size), contents); }

    // Each of these finds the structure of that name, or makes it.
    shm_alloc::cell cell(const char *name) const {
        return {heap_, shm_heap_cell_find_or_create(heap_, name)};
    }
    shm_alloc::queue queue(const char *name, std::size_t capacity) const {
        return {heap_, shm_heap_queue_find_or_create(heap_, name, capacity)};
    }
    shm_alloc::topic topic(const char *name, std::size_t capacity) const {
        return {heap_, shm_heap_topic_find_or_create(heap_, name, capacity)};
    }
    shm_alloc::map map(const char *name, std::uint64_t max_bytes = 0) const {
        return {heap_, shm_heap_map_find_or_create(heap_, name, max_bytes)};
    }

    // The object called `name`, or null. One of another type throws.
    template <class T> T *find(const char *name) const {
        shm_offt offset = detail::check(shm_heap_root_get(heap_, name), {ENOENT});
        return offset == SHM_NULL ? nullptr : checked<T>(offset);
    }

    // The object called `name`, made from `arguments` if there is none. Callers that race may each make
    // one. All get the same, the others are destroyed, and nobody waits.
    template <class T, class... Arguments>
    T &find_or_construct(const char *name, Arguments &&...arguments) const {
        static_assert(alignof(T) <= 4096, "a heap's base is aligned to a page only");
        static_assert(!std::is_polymorphic<T>::value, "virtual functions work in one process only");
        if (T *found = find<T>(name))
            return *found;
        std::size_t size = (stamp_position<T>() + sizeof(stamp) + alignof(T) - 1) / alignof(T) * alignof(T);
        unique_block block = make_block(size);
        std::unique_ptr<T, destroyer> own(new (block.data()) T(std::forward<Arguments>(arguments)...));
        stamp_in(own.get()) = stamp_of<T>();
        shm_offt found = SHM_NULL;
        detail::check(shm_heap_disown(heap_, block.offset()));
        if (!detail::check(shm_heap_root_compare_exchange(heap_, name, &found, block.offset()), {EAGAIN}))
            return *checked<T>(found);
        block.release();
        return *own.release();
    }

    // Removes the name and destroys the object, which nobody may use any more. False if there is none.
    template <class T> bool destroy(const char *name) const {
        T *object = find<T>(name);
        if (!object)
            return false;
        shm_offt offset = static_cast<shm_offt>(reinterpret_cast<char *>(object) - base()), expected = offset;
        if (!detail::check(shm_heap_root_compare_exchange(heap_, name, &expected, SHM_NULL), {EAGAIN}))
            return false;
        destroyer()(object);
        shm_heap_free(heap_, offset);
        return true;
    }

    shm_heap_stats stats() const {
        shm_heap_stats all;
        detail::check(shm_heap_get_stats(heap_, &all, sizeof all));
        return all;
    }

protected:
    shm_heap *heap_;

private:
    // It follows a named object, so that C finds the object itself under the name.
    struct stamp {
        std::uint64_t shape;
        // A hash of the type's name, or 0 from a program without RTTI.
        std::uint64_t name;
    };

    template <class T> static constexpr std::size_t stamp_position() { return (sizeof(T) + 7) / 8 * 8; }
    template <class T> static stamp &stamp_in(T *object) noexcept {
        return *reinterpret_cast<stamp *>(reinterpret_cast<std::uintptr_t>(object) + stamp_position<T>());
    }
    template <class T> static stamp stamp_of() noexcept {
        stamp result{(sizeof(T) << 13 | alignof(T)) ^ 0xc0dec0dec0dec0deu, 0};
#ifdef __cpp_rtti
        for (const char *letter = typeid(T).name(); *letter; letter++)
            result.name = (result.name ^ static_cast<unsigned char>(*letter)) * 0x100000001b3u;
#endif
        return result;
    }

    struct destroyer {
        template <class T> void operator()(T *object) const noexcept {
            object->~T();
            stamp_in(object) = stamp{};
        }
    };

    template <class T> T *checked(shm_offt offset) const {
        T *object = reinterpret_cast<T *>(base() + offset);
        stamp own = stamp_of<T>(), found{};
        if (shm_heap_usable_size(heap_, offset) >= stamp_position<T>() + sizeof(stamp))
            found = stamp_in(object);
        if (found.shape != own.shape || (found.name != own.name && found.name != 0 && own.name != 0))
            detail::fail(EPROTOTYPE, "wrong type: the root was created with another type");
        return object;
    }

    template <class Claim> static Claim filled(Claim claim, bytes contents) noexcept {
        if (contents.size != 0)
            std::memcpy(claim.data(), contents.data, contents.size);
        return claim;
    }

    char *base() const noexcept { return static_cast<char *>(shm_heap_base(heap_)); }
};

// A heap of this object's own, apart from that of shm_init.
class heap : public heap_ref {
public:
    explicit heap(const shm_options &options)
        : heap_ref(detail::check(shm_heap_open(&options, sizeof options))), own_(heap_) {}
    // Opens the file, or creates a heap of `size` bytes there.
    explicit heap(const char *path, std::uint64_t size = 0) : heap(options_for(path, size)) {}

private:
    static shm_options options_for(const char *path, std::uint64_t size) noexcept {
        shm_options options{};
        options.path = path, options.size = size;
        return options;
    }

    detail::owner<shm_heap, shm_heap_close> own_;
};

} // namespace shm_alloc

#endif
