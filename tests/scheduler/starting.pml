/* Start hooks that are overdue, as in runtime/scheduler/worker_set_threads.cpp.

   Two tasks never end, so each needs a thread. A hook may return at any time, and up to two never
   do. A task that is left waiting for those is an invalid end state. An assertion says that a
   thread beyond the limit starts only for a hook that has been overdue.

   The alarm may ring early, as the worker set also sets it for other purposes.

   -DNO_OVERDUE, -DNO_NEW_ALARM and -DNO_START_COUNT each remove one step that the protocol needs. */

#define POOLS 1
#define THREADS 4
#define WORKERS THREADS
#define LIMIT 2
#define has_line false
#ifdef NO_START_COUNT
#define may_add_thread(p) true
#endif
#include "worker_set.pml"

bool in_hook[WORKERS];
bool starts_due, alarm_set;
byte stuck_hooks, started;
byte ever_overdue;  /* a set, for the assertion only */

inline give_turns() { skip }

/* step_aside(), then the hook. */
inline start_up() {
  d_step {
    assert(pool[0].threads <= LIMIT + size(ever_overdue));
    searcher = false;
    pool[0].searching--;
    take_off_limit(0, me);
    in_hook[me] = true;
    pool[0].starting++;
    starts_due = true;
    alarm_set = true;
    publish_slots(0);
    if
    :: pool[0].sleepers || size(pool[0].queue) > pool[0].starting -> republish_and_wake(0)
    :: else
    fi
  };
  if
  :: d_step { stuck_hooks < THREADS - LIMIT -> stuck_hooks++ };
end_stuck:
    false
  :: true
  fi;
  goto sleep
}

/* end_start(). */
inline before_sleep() {
  if
  :: in_hook[me] ->
    in_hook[me] = false;
    pool[0].starting--;
    pool[0].overdue = least(pool[0].overdue, pool[0].starting);
    starts_due = starts_due && pool[0].starting != pool[0].overdue
  :: else
  fi
}

inline execute() {
  started++;
end_running:
  false
}

inline ring(is_time) {
  publish_slots(0);
  if
  :: starts_due && is_time ->
    starts_due = false;
#ifndef NO_OVERDUE
    pool[0].overdue = pool[0].starting;
#endif
    ever_overdue = ever_overdue | in_hook[0] | in_hook[1] << 1 | in_hook[2] << 2 | in_hook[3] << 3
  :: else
  fi;
#ifndef NO_NEW_ALARM
  alarm_set = alarm_set || starts_due;
#endif
  republish_and_wake(0)
}

proctype timer() {
end:
  do
  :: d_step { alarm_set -> alarm_set = false };
    if
    :: d_step { ring(true) }
    :: d_step { ring(false) }
    fi
  od
}

proctype worker(byte home, me) {
  byte task;
  serve()
}

init {
  bool wakes;
  atomic {
    pool[0].limit = LIMIT;
    pool[0].max_threads = THREADS;
    publish_slots(0);
    run worker(0, 0); run worker(0, 1); run worker(0, 2); run worker(0, 3); run timer()
  };
  /* staff() starts the first thread before its task is queued. */
  d_step { wake(0) };
  post(0, 0);
  post(0, 1);
  started == LIMIT
}
