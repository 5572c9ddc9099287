// shm_alloc: a pointer that means the same wherever its heap is mapped, for C++11 and later.
// SPDX-License-Identifier: MIT OR Apache-2.0
#ifndef SHM_ALLOC_OFFSET_PTR_HPP
#define SHM_ALLOC_OFFSET_PTR_HPP

#include <cstddef>
#include <cstdint>
#include <iterator>
#include <memory>
#include <type_traits>
#ifdef __cpp_impl_three_way_comparison
#include <compare>
#endif

namespace shm_alloc {

// It holds the distance from itself to its target. So one that lies in a heap and points into that
// heap works in every process, and one elsewhere works as an ordinary pointer does. Copy it by
// assignment, never with memcpy or realloc. Zeros are not null.
template <class T> class offset_ptr {
    struct no_object {};
    using object = typename std::conditional<std::is_void<T>::value, no_object, T>::type;

    template <class U>
    using if_implicit = typename std::enable_if<std::is_convertible<U *, T *>::value>::type;
    template <class U>
    using if_explicit = typename std::enable_if<!std::is_convertible<U *, T *>::value,
                                                decltype(static_cast<T *>(std::declval<U *>()))>::type;

public:
    using element_type = T;
    using value_type = typename std::remove_cv<T>::type;
    using difference_type = std::ptrdiff_t;
    using pointer = T *;
    using reference = typename std::add_lvalue_reference<T>::type;
    using iterator_category = std::random_access_iterator_tag;
#if __cplusplus >= 202002L
    using iterator_concept = std::contiguous_iterator_tag;
#endif
    template <class U> using rebind = offset_ptr<U>;

    offset_ptr() noexcept : distance_(null) {}
    offset_ptr(T *target) noexcept { point(target); }
    offset_ptr(const offset_ptr &other) noexcept { point(other.get()); }
    template <class U, class = if_implicit<U>> offset_ptr(const offset_ptr<U> &other) noexcept {
        point(other.get());
    }
    // As static_cast: from void, or from a base class.
    template <class U, if_explicit<U> = nullptr> explicit offset_ptr(const offset_ptr<U> &other) noexcept {
        point(static_cast<T *>(other.get()));
    }

    offset_ptr &operator=(const offset_ptr &other) noexcept {
        point(other.get());
        return *this;
    }

    static offset_ptr pointer_to(object &target) noexcept { return std::addressof(target); }

    T *get() const noexcept {
        return distance_ == null ? nullptr : reinterpret_cast<T *>(here() + distance_);
    }
    T *operator->() const noexcept { return get(); }
    reference operator*() const noexcept { return *get(); }
    reference operator[](difference_type index) const noexcept { return get()[index]; }
    explicit operator bool() const noexcept { return distance_ != null; }

    offset_ptr &operator+=(difference_type count) noexcept { return *this = get() + count; }
    offset_ptr &operator-=(difference_type count) noexcept { return *this = get() - count; }
    offset_ptr &operator++() noexcept { return *this += 1; }
    offset_ptr &operator--() noexcept { return *this -= 1; }
    offset_ptr operator++(int) noexcept { return (*this += 1) - 1; }
    offset_ptr operator--(int) noexcept { return (*this -= 1) + 1; }

    offset_ptr operator+(difference_type count) const noexcept { return get() + count; }
    offset_ptr operator-(difference_type count) const noexcept { return get() - count; }
    friend offset_ptr operator+(difference_type count, const offset_ptr &start) noexcept {
        return start + count;
    }

private:
    // No object starts one byte into a pointer, whereas one may well point to itself.
    static constexpr std::uintptr_t null = 1;

    std::uintptr_t here() const noexcept { return reinterpret_cast<std::uintptr_t>(this); }
    void point(T *target) noexcept {
        distance_ = target ? reinterpret_cast<std::uintptr_t>(target) - here() : null;
    }

    std::uintptr_t distance_;
};

// Each operator takes two of these pointers, or one and an ordinary pointer or null.
#define SHM_ALLOC_OPERATOR(op)                                                                               \
    template <class T, class U>                                                                              \
    auto operator op(const offset_ptr<T> &a,                                                                 \
                     const offset_ptr<U> &b) noexcept->decltype(a.get() op b.get()) {                        \
        return a.get() op b.get();                                                                           \
    }                                                                                                        \
    template <class T, class U>                                                                              \
    auto operator op(const offset_ptr<T> &a, U *b) noexcept->decltype(a.get() op b) {                        \
        return a.get() op b;                                                                                 \
    }                                                                                                        \
    template <class T, class U>                                                                              \
    auto operator op(T *a, const offset_ptr<U> &b) noexcept->decltype(a op b.get()) {                        \
        return a op b.get();                                                                                 \
    }
SHM_ALLOC_OPERATOR(-)
#define SHM_ALLOC_COMPARISON(op)                                                                             \
    SHM_ALLOC_OPERATOR(op)                                                                                   \
    template <class T> bool operator op(const offset_ptr<T> &a, std::nullptr_t) noexcept {                   \
        return a op offset_ptr<T>();                                                                         \
    }                                                                                                        \
    template <class T> bool operator op(std::nullptr_t, const offset_ptr<T> &b) noexcept {                   \
        return offset_ptr<T>() op b;                                                                         \
    }
SHM_ALLOC_COMPARISON(==)
SHM_ALLOC_COMPARISON(!=)
SHM_ALLOC_COMPARISON(<)
SHM_ALLOC_COMPARISON(<=)
SHM_ALLOC_COMPARISON(>)
SHM_ALLOC_COMPARISON(>=)
#ifdef __cpp_impl_three_way_comparison
SHM_ALLOC_OPERATOR(<=>)
#endif
#undef SHM_ALLOC_COMPARISON
#undef SHM_ALLOC_OPERATOR

} // namespace shm_alloc

#endif
