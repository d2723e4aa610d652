/* A local group of runtime/scheduler/group_core.cpp.

   A task of the group `outer` makes a group, posts two forks, waits, and destroys it. Meanwhile a
   thief steals forks, queues them, or runs their tickets, a second thread may share the group, as
   its posts and waits do, and a third may cancel `outer`. What is done under the lane's lock is one
   step. Each task must end once and before the wait does, nobody may touch the group after that,
   and a cancel must reach it while it is waited for. A fork may run until it is cancelled, so a
   cancel that is lost leaves an invalid end state. Forks wake workers as in parking.pml.

   -DNO_RUNNING_COUNT, -DNO_INNER, -DNO_OUTER_CHECK and -DNO_KEEP each remove one step. */

mtype = { unborn, forked, ticket, running, ended };
mtype task[2] = unborn;
byte open, busy, state_owners;
bool shared, alive = true, inner, cancelled, outer_cancelled, linked, awaits_stop;

#define count(how) ((task[0] == how) + (task[1] == how))
#define oldest(how) (task[0] == how -> 0 : 1)

/* Under the lock. */
inline share() {
  assert(alive);
  if
  :: !shared ->
#ifdef NO_RUNNING_COUNT
    busy = count(forked);
#else
    busy = open;
#endif
    task[0] = (task[0] == forked -> ticket : task[0]);
    task[1] = (task[1] == forked -> ticket : task[1]);
    state_owners++;
    shared = true
  :: else
  fi
}

inline run_task() {
  !awaits_stop || cancelled;
  task[mine] = ended
}

/* It goes on to use the state's mutex after the count. */
inline end_busy() {
  busy--;
  assert(state_owners > 0)
}

inline run_ticket() {
  atomic { count(ticket) > 0 -> mine = oldest(ticket); task[mine] = running; state_owners++ };
  run_task();
  end_busy();
  state_owners--
}

/* The part of a cancel that follows the mark, outside the lock. */
inline discard() {
  do
  :: atomic { count(ticket) > 0 -> mine = oldest(ticket); task[mine] = ended }; end_busy()
  :: atomic { count(ticket) == 0 -> break }
  od
}

proctype thief() {
  byte mine;
end:
  do
  :: atomic { count(forked) > 0 -> assert(alive); mine = oldest(forked); task[mine] = running };
    run_task();
    if
    :: atomic { !shared -> assert(alive); open-- }
#ifdef NO_KEEP
    :: atomic { shared -> assert(alive) }; end_busy()
#else
    :: atomic { shared -> assert(alive); state_owners++ }; end_busy(); state_owners--
#endif
    fi
  :: atomic { count(forked) > 0 -> share() }
  :: run_ticket()
  od
}

proctype sharer() {
end:
  atomic { alive -> share() }
}

proctype canceller() {
  byte mine;
  bool reached;
  atomic {
    outer_cancelled = true;
#ifndef NO_INNER
    if
    :: inner -> share(); cancelled = true; state_owners++; reached = true
    :: else
    fi
#endif
  };
  if
  :: reached -> discard(); state_owners--
  :: else
  fi
}

/* The stop callback of a wait for a shared group. */
proctype link() {
  byte mine;
end:
  atomic { linked && outer_cancelled -> linked = false; cancelled = true; state_owners++ };
  discard();
  state_owners--
}

proctype maker() {
  byte mine;
  bool goes_on, owes_end;
  do
  :: atomic { mine < 2 && !shared -> task[mine] = forked; open++; mine++ }
  :: atomic { mine < 2 && shared -> task[mine] = ticket; busy++; mine++ }
  :: mine == 2 -> break
  od;
  if
  :: shared || open == 0 -> goto sleep
  :: else
  fi;
  atomic {
#ifdef NO_OUTER_CHECK
    goes_on = true;
#else
    goes_on = !outer_cancelled;
#endif
    inner = true
  };
  do
  :: atomic { goes_on && count(forked) > 0 -> mine = oldest(forked); task[mine] = running };
    run_task();
    atomic { owes_end = shared; open = open - !shared }
  :: break /* also for want of a turn */
  od;
  inner = false;
  if
  :: owes_end -> end_busy()
  :: else
  fi;
sleep:
  if
  :: atomic { !shared && open == 0 -> goto over }
  :: atomic { shared || open > 0 -> share() }
  fi;
  linked = true;
  do
  :: run_ticket()
  :: atomic { busy == 0 -> linked = false; break }
  od;
over:
  atomic { assert(count(ended) == 2); alive = false; state_owners = state_owners - shared }
}

init {
  atomic {
    run maker(); run thief(); run sharer(); run link();
    if
    :: true
    :: run canceller()
    :: awaits_stop = true; run canceller()
    fi
  }
}
