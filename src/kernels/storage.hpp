// Large arrays, and the sets that a graph's edges join.
#pragma once
#include <sys/mman.h>

#include <algorithm>
#include <cstdint>
#include <cstdlib>
#include <memory>
#include <new>

// Not initialised. It asks for huge pages, since faults on small ones cost as much as a sweep over the data.
template <class T>
class Buffer {
 public:
  Buffer() = default;
  explicit Buffer(size_t count) {
    constexpr size_t HUGE_PAGE = 1 << 21;
    const size_t bytes = count * sizeof(T) + 1;
    void* memory = nullptr;
    if (posix_memalign(&memory, bytes < 2 * HUGE_PAGE ? 64 : HUGE_PAGE, bytes)) throw std::bad_alloc();
#ifdef MADV_HUGEPAGE
    if (bytes >= 2 * HUGE_PAGE) madvise(memory, bytes, MADV_HUGEPAGE);
#endif
    items_.reset(static_cast<T*>(memory));
  }
  T* data() const { return items_.get(); }
  T& operator[](std::ptrdiff_t index) const { return items_.get()[index]; }

 private:
  struct Free {
    void operator()(T* items) const { std::free(items); }
  };
  std::unique_ptr<T, Free> items_;
};

// Union-find in the caller's array. The root of a set is its least member.
class DisjointSets {
 public:
  DisjointSets(int32_t* above, int32_t count) : above_(above), count_(count) {
    for (int32_t i = 0; i < count; ++i) above_[i] = i;
  }
  bool join(int32_t i, int32_t j) {
    i = root(i), j = root(j);
    above_[i < j ? j : i] = i < j ? i : j;
    return i != j;
  }
  void join_all(int32_t i, const int32_t (&others)[3]) {
    int32_t least = root(i);
    for (const int32_t other : others) {
      const int32_t found = root(above_[other]);
      above_[std::max(least, found)] = above_[other] = std::min(least, found), least = std::min(least, found);
    }
  }
  // Leaves in the array the number of each member's set, and returns the next free number.
  template <class Skip>
  int32_t number(int32_t next, Skip gets_zero) {
    for (int32_t i = 0; i < count_; ++i) above_[i] = above_[i] != i ? above_[above_[i]] : gets_zero(i) ? 0 : next++;
    return next;
  }
  int32_t number() {
    return number(0, [](int32_t) { return false; });
  }

 private:
  int32_t root(int32_t i) {
    while (above_[i] != i) i = above_[i] = above_[above_[i]];
    return i;
  }
  int32_t* above_;
  int32_t count_;
};
