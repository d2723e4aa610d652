/* The worker set and the worker's loop of runtime/scheduler/worker_set*.cpp and worker.cpp, as turns.pml,
   starting.pml and circles.pml include them. Inlines are named after the functions.

   What the code does under the worker set's mutex or a lane's lock is one step here; parking.pml looks
   inside those. Reads and changes of the worker counts outside the mutex are steps of their own. Threads do
   not retire. A queue is a set of tasks, as lanes and stealing allow any order.

   The including model defines POOLS, THREADS for each pool, WORKERS for those and any guests,
   has_line, and the inlines give_turns(), start_up(), before_sleep() and execute(). */

typedef worker_set {
  byte limit, max_threads;
  byte holding, searching, slots;  /* the worker counts; `holding` is its active() */
  byte threads, excused, starting, overdue, guests;
  byte sleepers, queue;  /* sets */
  bool suspended
}
worker_set pool[POOLS];
bool off_limit[WORKERS];

#define only(n) (1 << (n))
#define has(set, n) (((set) >> (n)) & 1)
#define size(set) (has(set, 0) + has(set, 1) + has(set, 2) + has(set, 3) + has(set, 4))
#define first(set) size(((set) - 1) & ~(set))
#define least(a, b) ((a) < (b) -> (a) : (b))

#define needs_searcher(p) (pool[p].searching == 0 && pool[p].holding < pool[p].slots)
#define over_limit(p) (pool[p].holding > pool[p].slots)
#define must_yield(p) (over_limit(p) || has_line)
#define available(p) (pool[p].max_threads + pool[p].guests - pool[p].excused)
#ifndef may_add_thread
#define may_add_thread(p) (pool[p].holding + pool[p].starting < pool[p].limit + pool[p].overdue)
#endif

/* These five are called under the mutex. */

inline take_off_limit(p, w) {
  pool[p].excused = pool[p].excused + !off_limit[w];
  pool[p].holding = pool[p].holding - !off_limit[w];
  off_limit[w] = true
}

inline put_on_limit(p, w) {
  pool[p].excused = pool[p].excused - off_limit[w];
  pool[p].holding = pool[p].holding + off_limit[w];
  off_limit[w] = false
}

inline publish_slots(p) {
  give_turns();
  pool[p].slots = (pool[p].suspended -> 0 : least(pool[p].limit, available(p)))
}

inline wake(p) {
  if
  :: needs_searcher(p) && (pool[p].sleepers || may_add_thread(p)) ->
    pool[p].threads = pool[p].threads + !pool[p].sleepers;
    assert(pool[p].threads <= pool[p].max_threads);
    pool[p].sleepers = pool[p].sleepers & (pool[p].sleepers - 1);
    pool[p].holding++;
    pool[p].searching++
  :: else
  fi
}

inline republish_and_wake(p) {
  publish_slots(p);
  if
  :: pool[p].queue -> wake(p)
  :: else
  fi
}

/* In a process that has `wakes`. */
inline post(p, t) {
  d_step { wakes = needs_searcher(p); pool[p].queue = pool[p].queue | only(t) };
  d_step {
    if
    :: wakes -> wakes = false; wake(p)
    :: else
    fi
  }
}

#define take(n) d_step { has(pool[home].queue, n) -> pool[home].queue = pool[home].queue ^ only(n); task = n }
#define number (me % THREADS)

/* A thread's whole life, in a process that has `home`, `me` and `task`. */
inline serve() {
  bool searcher;
end_vacant:
  d_step { pool[home].threads > number -> searcher = true };
  start_up();
next:
  if
  :: must_yield(home) -> goto none
  :: else
  fi;
  if
  :: take(0)
  :: take(1)
  :: take(2)
  :: take(3)
  :: take(4)
  :: !pool[home].queue -> goto none
  fi;
  /* found_work(). */
  atomic {
    pool[home].searching = pool[home].searching - searcher;
    if
    :: searcher && needs_searcher(home) -> searcher = false
    :: else -> searcher = false; goto work
    fi
  };
  if
  :: pool[home].queue -> d_step { wake(home) }
  :: else
  fi;
work:
  execute();
  task = 0;
  goto next;

none:
  if
  :: d_step { !searcher -> searcher = true; pool[home].searching++ }; goto next
  :: true
  fi;
sleep:
  atomic {
    before_sleep();
    put_on_limit(home, me);
    pool[home].holding--;
    pool[home].searching = pool[home].searching - searcher;
    searcher = true;
    publish_slots(home);
    if
    :: needs_searcher(home) && pool[home].queue -> pool[home].holding++; pool[home].searching++
    :: else -> pool[home].sleepers = pool[home].sleepers | only(number)
    fi
  };
end_asleep:
  !has(pool[home].sleepers, number);
  goto next
}
