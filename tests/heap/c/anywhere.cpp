// Containers with offset_allocator: one run makes them, and runs at other addresses check and change them.
// usage: anywhere ROUND, for rounds 0 to 3 on one heap. With WITH_BOOST they are Boost.Container's.
#include <algorithm>
#include <numeric>
#include <shm_alloc/objects.hpp>

#include "expect.h"

using shm_alloc::offset_ptr;
template <class T> using Shared = shm_alloc::offset_allocator<T>;

// Each round appends the next thousand numbers.
template <class Sequence> void extend(Sequence &numbers, int round) {
    EXPECT(numbers.size() == 1000u * round);
    int expected = 0;
    for (int number : static_cast<const Sequence &>(numbers))
        EXPECT(number == expected++);
    for (int count = 0; count < 1000; count++)
        numbers.push_back(expected++);
    numbers.erase(numbers.insert(std::next(numbers.begin(), 7), -1));
    Sequence copy = numbers, moved = std::move(copy);
    std::reverse(moved.begin(), moved.end());
    numbers.swap(moved);
    std::reverse(numbers.begin(), numbers.end());
}

template <class Sequence> void extend_and_sort(Sequence &numbers, int round) {
    extend(numbers, round);
    std::reverse(numbers.begin(), numbers.end());
    std::sort(numbers.begin(), numbers.end());
}

#ifdef WITH_BOOST
#include <boost/container/deque.hpp>
#include <boost/container/flat_map.hpp>
#include <boost/container/list.hpp>
#include <boost/container/map.hpp>
#include <boost/container/string.hpp>
#include <boost/container/vector.hpp>

namespace bc = boost::container;
using String = bc::basic_string<char, std::char_traits<char>, Shared<char>>;
template <class T> using Vector = bc::vector<T, Shared<T>>;
template <class T> using Deque = bc::deque<T, Shared<T>>;
template <class T> using List = bc::list<T, Shared<T>>;
template <class T> using Map = bc::map<String, T, std::less<String>, Shared<std::pair<const String, T>>>;
template <class T> using FlatMap = bc::flat_map<String, T, std::less<String>, Shared<std::pair<String, T>>>;

// Some lie inside the string itself, and some do not.
static String word(int number) { return String(number % 50, 'x') + std::to_string(number).c_str(); }

template <class Words> void extend_words(Words &words, int round) {
    EXPECT(words.size() == (round ? 200u : 0u));
    for (int number = 0; number < 200; number++) {
        auto &texts = words[word(number)];
        EXPECT(texts.size() == static_cast<size_t>(round));
        EXPECT(round == 0 || texts.back() == word(number + round - 1));
        texts.push_back(word(number + round));
    }
    words[word(777)].push_back(word(49));
    EXPECT(words.erase(word(777)) == 1);
}

struct All {
    Vector<int> vector;
    Deque<int> deque;
    List<int> list;
    String text;
    Map<Vector<String>> map;
    FlatMap<List<String>> flat_map;
    Vector<Map<Deque<String>>> nested;

    void change(int round) {
        extend_and_sort(vector, round), extend_and_sort(deque, round), extend(list, round);
        EXPECT(text == String(15 * round, 'a'));
        text.append(15, 'a');
        extend_words(map, round), extend_words(flat_map, round);
        nested.resize(1 + 20 * round);
        extend_words(nested[0], round);
    }
};
#else
#include <deque>
#include <vector>
template <class T> using Vector = std::vector<T, Shared<T>>;

#ifdef _LIBCPP_VERSION
#include <forward_list>
#include <list>
#include <map>
#include <set>
#include <unordered_map>
struct More {
    std::list<int, Shared<int>> list;
    std::forward_list<int, Shared<int>> forward;
    std::set<int, std::less<int>, Shared<int>> set;
    std::map<int, int, std::less<int>, Shared<std::pair<const int, int>>> map;
    std::unordered_map<int, int, std::hash<int>, std::equal_to<int>, Shared<std::pair<const int, int>>> table;

    void change(int round) {
        extend(list, round);
        EXPECT(std::distance(forward.begin(), forward.end()) == 100 * round && set.size() == 100u * round);
        for (int key = 0; key < 100; key++) {
            EXPECT(map[key]++ == round && table[key]++ == round);
            forward.push_front(key), set.insert(100 * round + key);
        }
    }
};
#else
struct More {
    std::deque<int, Shared<int>> deque;
    void change(int round) { extend_and_sort(deque, round); }
};
#endif

struct All : More {
    Vector<Vector<int>> nested;

    void change(int round) {
        More::change(round);
        nested.resize(1 + 20 * round);
        extend_and_sort(nested[0], round);
    }
};
#endif

struct Base {
    int first = 1;
};
struct Other {
    int second = 2;
};
struct Derived : Base, Other {
    offset_ptr<Derived> self{this};
};

static void pointers() {
    Derived objects[3];
    offset_ptr<Derived> null, first = objects, last = first + 2;
    EXPECT(!null && null == nullptr && nullptr != first && first->self == first);
    EXPECT(last - first == 2 && first < last && &first[2] == last && --last == first + 1);
    offset_ptr<const Other> other = last;
    EXPECT(other->second == 2 && static_cast<offset_ptr<const Derived>>(other) == last);
    offset_ptr<void> any = first;
    EXPECT(static_cast<offset_ptr<Derived>>(any) == first && offset_ptr<Other>(null) == nullptr);
    std::swap(null, first);
    EXPECT(null == objects + 0 && !first);
}

int main(int, char **argv) {
    pointers();
    int round = atoi(argv[1]);
    shm_options options{};
    options.address = reinterpret_cast<void *>(0x120000000000 + 0x1234560000 * round);
    EXPECT(shm_init_with(&options, sizeof options));
    shm_alloc::heap_ref heap;
    heap.find_or_construct<All>("all").change(round);
    if (round == 3) {
        EXPECT(heap.destroy<All>("all"));
        EXPECT_LIVE_BLOCKS(0);
    }
}
