"""Prints the table of idle policies on a day of real web requests."""
from trace_replays import replay

TRACE = "activity_epa_http.csv"


def main() -> None:
    got = replay("idle", TRACE, "--plot", "idle.svg")
    policies = got["policies"]
    from_the_top = replay("idle", TRACE, "--initial", "15min")["policies"]
    print("| policy | held, hours | against fixed 15 min | bumps | severity | peak use |")
    print("|---" * 6 + "|")
    for title, one in (("fixed, 15 min", policies["fixed"]),
                       ("fixed, 5 min", policies["fixed_initial"]),
                       ("adaptive", policies["adaptive"]), ("additive", policies["additive"]),
                       ("predictive", policies["predictive"]),
                       ("adaptive, starting at 15 min", from_the_top["adaptive"]),
                       ("optimal", policies["optimal"])):
        print(f"| {title} | {one['held_s'] / 3600:.0f} "
              f"| {100 * (one['held_over_fixed'] - 1):+.0f} % | {one['bumps']} "
              f"| {one['severity']:.0f} | {one['peak_use']} |")
    print(f"\n{got['clients']} ordinary clients and {got['always_busy']['clients']} always busy.")


if __name__ == "__main__":
    main()
