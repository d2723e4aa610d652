// Fork and join in flyball and in oneTBB. Each program is written once, for both.
#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <future>
#include <memory>
#include <numeric>
#include <random>
#include <span>
#include <string>
#include <utility>
#include <vector>

#include <tbb/task_arena.h>
#include <tbb/task_group.h>

#include <flyball/flyball.hpp>

#include "measure.hpp"

namespace bench {
namespace {

class with_flyball {
 public:
  explicit with_flyball(std::size_t size) : pool_(sized(size)) {}

  class group {
   public:
    explicit group(with_flyball& on) : tasks_(on.pool_) {}
    template <class F>
    void fork(F&& body) {
      tasks_.post(std::forward<F>(body));
    }
    void join() { tasks_.wait(); }

   private:
    flyball::task_group tasks_;
  };

  // Tasks with results. settle() comes before the first get().
  class calls {
   public:
    explicit calls(with_flyball& on) : pool_(&on.pool_) {}
    template <class F>
    flyball::future<std::uint64_t> submit(F body) {
      return pool_->submit(std::move(body));
    }
    void settle() {}

   private:
    flyball::pool* pool_;
  };

  template <class F>
  std::uint64_t as_task(const F& root) {
    return pool_.submit(root).get();
  }

 private:
  flyball::pool pool_;
};

class with_tbb {
 public:
  explicit with_tbb(std::size_t size)
      : arena_(size > 0 ? static_cast<int>(size) : tbb::task_arena::automatic) {}

  class group {
   public:
    explicit group(with_tbb& /*on*/) {}
    template <class F>
    void fork(F&& body) {
      tasks_.run(std::forward<F>(body));
    }
    void join() { tasks_.wait(); }

   private:
    tbb::task_group tasks_;
  };

  class calls {
   public:
    explicit calls(with_tbb& /*on*/) {}
    template <class F>
    std::future<std::uint64_t> submit(F body) {
      call work{std::packaged_task<std::uint64_t()>(std::move(body))};
      std::future<std::uint64_t> result = work.packaged.get_future();
      tasks_.run(std::move(work));
      return result;
    }
    void settle() { tasks_.wait(); }

   private:
    struct call {
      mutable std::packaged_task<std::uint64_t()> packaged;
      void operator()() const { packaged(); }
    };

    tbb::task_group tasks_;
  };

  template <class F>
  std::uint64_t as_task(const F& root) {
    return arena_.execute(root);
  }

 private:
  tbb::task_arena arena_;
};

// NOLINTBEGIN(misc-no-recursion)
template <class On>
std::uint64_t fibonacci(On& on, unsigned n) {
  if (n < 2) return n;
  std::uint64_t first = 0;
  typename On::group children(on);
  children.fork([&on, &first, n] { first = fibonacci(on, n - 1); });
  const std::uint64_t second = fibonacci(on, n - 2);
  children.join();
  return first + second;
}

template <class On>
std::uint64_t fibonacci_by_futures(On& on, unsigned n) {
  if (n < 2) return n;
  typename On::calls children(on);
  auto first = children.submit([&on, n] { return fibonacci_by_futures(on, n - 1); });
  const std::uint64_t second = fibonacci_by_futures(on, n - 2);
  children.settle();
  return first.get() + second;
}

// The sum of `count` numbers from `first`, with ten children for each node.
template <class On>
std::uint64_t skynet(On& on, std::uint64_t first, std::uint64_t count) {
  if (count == 1) return first;
  std::array<std::uint64_t, 10> sums{};
  const std::uint64_t each = count / sums.size();
  typename On::group children(on);
  for (std::uint64_t& sum : sums) {
    children.fork([&on, &sum, first, each] { sum = skynet(on, first, each); });
    first += each;
  }
  children.join();
  return std::accumulate(sums.begin(), sums.end(), std::uint64_t{0});
}

constexpr int board_size = 12;
using board = std::array<std::int8_t, board_size>;

// A task for each queen that can be placed.
template <class On>
std::uint64_t queens(On& on, const board& placed, std::size_t row) {
  if (row == placed.size()) return 1;
  std::array<std::uint64_t, board_size> found{};
  typename On::group children(on);
  for (std::int8_t column = 0; column < board_size; ++column) {
    bool safe = true;
    for (std::size_t above = 0; safe && above < row; ++above) {
      const int aside = std::abs(placed[above] - column);
      safe = aside != 0 && std::cmp_not_equal(aside, row - above);
    }
    if (!safe) continue;
    board next = placed;
    next[row] = column;
    children.fork([&on, &count = found[static_cast<std::uint8_t>(column)], next, row] {
      count = queens(on, next, row + 1);
    });
  }
  children.join();
  return std::accumulate(found.begin(), found.end(), std::uint64_t{0});
}

[[gnu::noinline]] void sort_leaf(std::span<unsigned> items) { std::ranges::sort(items); }

[[gnu::noinline]] void merge_halves(std::span<unsigned> items, std::span<unsigned> spare) {
  const std::size_t half = items.size() / 2;
  std::ranges::merge(items.first(half), items.subspan(half), spare.begin());
  std::ranges::copy(spare, items.begin());
}

template <class On>
void merge_sort(On& on, std::span<unsigned> items, std::span<unsigned> spare) {
  constexpr std::size_t leaf = 2048;
  if (items.size() <= leaf) {
    sort_leaf(items);
    return;
  }
  const std::size_t half = items.size() / 2;
  typename On::group children(on);
  children.fork([&] { merge_sort(on, items.first(half), spare.first(half)); });
  merge_sort(on, items.subspan(half), spare.subspan(half));
  children.join();
  merge_halves(items, spare);
}

// Square parts of three matrices, for `sum += left * right`.
struct product {
  static constexpr std::size_t order = 1024;
  static constexpr std::size_t leaf = 32;

  const float* left;
  const float* right;
  float* sum;
  std::size_t size;

  [[nodiscard]] product part(std::size_t row, std::size_t column, std::size_t inner) const {
    const std::size_t half = size / 2;
    return {left + half * (row * order + inner), right + half * (inner * order + column),
            sum + half * (row * order + column), half};
  }
  [[gnu::noinline]] void add_leaf() const {
    for (std::size_t row = 0; row < leaf; ++row) {
      for (std::size_t inner = 0; inner < leaf; ++inner) {
        for (std::size_t column = 0; column < leaf; ++column)
          sum[row * order + column] += left[row * order + inner] * right[inner * order + column];
      }
    }
  }
};

template <class On>
void multiply(On& on, const product& whole) {
  if (whole.size == product::leaf) {
    whole.add_leaf();
    return;
  }
  for (std::size_t inner = 0; inner < 2; ++inner) {
    typename On::group children(on);
    for (std::size_t quarter = 0; quarter < 4; ++quarter)
      children.fork([&, quarter] { multiply(on, whole.part(quarter / 2, quarter % 2, inner)); });
    children.join();
  }
}
// NOLINTEND(misc-no-recursion)

// Times `program` on a fresh pool, and checks its answer.
template <class On, class Program>
void solve(benchmark::State& state, std::size_t size, std::uint64_t answer,
           const Program& program) {
  On on(size);
  while (state.KeepRunning()) {
    if (program(on) != answer) state.SkipWithError("wrong answer");
  }
}

template <class On, class Root>
void solve_as_task(benchmark::State& state, std::size_t size, std::uint64_t answer,
                   const Root& root) {
  solve<On>(state, size, answer, [&](On& on) { return on.as_task([&] { return root(on); }); });
}

template <class On>
void run_fibonacci(benchmark::State& state, std::size_t size) {
  solve_as_task<On>(state, size, 2'178'309, [](On& on) { return fibonacci(on, 32); });
}

template <class On>
void run_small_trees(benchmark::State& state) {
  constexpr std::uint64_t trees = 2000;
  solve_as_task<On>(state, 0, trees * 610, [](On& on) {
    std::uint64_t sum = 0;
    for (std::uint64_t tree = 0; tree < trees; ++tree) sum += fibonacci(on, 15);
    return sum;
  });
}

template <class On>
void run_rounds(benchmark::State& state, int microseconds) {
  microsecond_task();
  solve_as_task<On>(state, 0, 0, [microseconds](On& on) {
    for (int round = 0; round < 50'000 / microseconds; ++round) {
      typename On::group children(on);
      for (int child = 0; child < 4; ++child) {
        children.fork([microseconds] {
          for (int spent = 0; spent < microseconds; ++spent) microsecond_task();
        });
      }
      children.join();
    }
    return std::uint64_t{0};
  });
}

template <class On>
void run_skynet(benchmark::State& state) {
  solve_as_task<On>(state, 0, million * (million - 1) / 2,
                    [](On& on) { return skynet(on, 0, million); });
}

template <class On>
void run_queens(benchmark::State& state) {
  solve_as_task<On>(state, 0, 14'200, [](On& on) { return queens(on, {}, 0); });
}

template <class On>
void run_sort(benchmark::State& state) {
  std::vector<unsigned> items(4 * million);
  std::vector<unsigned> spare(items.size());
  std::ranges::generate(items, std::mt19937());  // NOLINT(cert-*): the same input for all
  solve_as_task<On>(state, 0, 1, [&](On& on) {
    merge_sort(on, items, spare);
    return std::uint64_t{std::ranges::is_sorted(items)};
  });
}

template <class On>
void run_product(benchmark::State& state) {
  const std::vector<float> ones(product::order * product::order, 1);
  std::vector<float> sum(ones.size());
  solve_as_task<On>(state, 0, product::order, [&](On& on) {
    multiply(on, {ones.data(), ones.data(), sum.data(), product::order});
    return static_cast<std::uint64_t>(std::ranges::min(sum));
  });
}

template <class On>
void run_future_tree(benchmark::State& state) {
  solve_as_task<On>(state, 0, 832'040, [](On& on) { return fibonacci_by_futures(on, 30); });
}

template <class On>
void run_submits(benchmark::State& state) {
  solve<On>(state, 0, million * (million - 1) / 2, [](On& on) {
    typename On::calls all(on);
    const auto submit = [&](std::uint64_t number) {
      return all.submit([number] { return number; });
    };
    std::vector<decltype(submit(0))> results;
    results.reserve(million);
    for (std::uint64_t number = 0; number < million; ++number) results.push_back(submit(number));
    all.settle();
    std::uint64_t sum = 0;
    for (auto& result : results) sum += result.get();
    return sum;
  });
}

template <class On>
void add_all(const std::string& library) {
  const std::size_t tuned = 0;
  add("fib/" + library, run_fibonacci<On>, tuned);
  add("fib_fixed/" + library, run_fibonacci<On>, cores());
  add("small_trees/" + library, run_small_trees<On>);
  add("rounds_2/" + library, run_rounds<On>, 2);
  add("rounds_50/" + library, run_rounds<On>, 50);
  add("skynet/" + library, run_skynet<On>);
  add("queens/" + library, run_queens<On>);
  add("sort/" + library, run_sort<On>);
  add("product/" + library, run_product<On>);
  add("future_tree/" + library, run_future_tree<On>);
  add("submits/" + library, run_submits<On>);
}

}  // namespace

void add_recursion() {
  add_all<with_flyball>("flyball");
  add_all<with_tbb>("tbb");
}

}  // namespace bench
