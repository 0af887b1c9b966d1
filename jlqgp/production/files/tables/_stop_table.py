"""The columns of a table of stops. Downtime logs and event lists are both such tables."""

from ._headers import WORKSTATION_HEADERS, TableLayout, spellings

_START = spellings("start time, start datetime, start date time, started, begin, from")
_SPELLINGS = {
    "workstation": WORKSTATION_HEADERS,
    "end": spellings("end time, end datetime, end date time, ended, finish, finished, to, until"),
    "duration": spellings("downtime, down time, hours, minutes, length"),
    "event": spellings("event type, stop type, work type, type, kind"),
    "start_date": ["date"],
    "end_date": ["finish date"],
    "reason": [],
    "cancelled": [],
}
_START_FALLBACKS = spellings(
    "started at, start at, start timestamp, begin time, time from, from time, downtime start, "
    "down start, stop start, failure start, fault start, breakdown start, outage start, "
    "event start, actual start, down at, time down, down from, down since, stopped at, "
    "time stopped, failed at, failure time, time of failure, fault time, breakdown time, "
    "event time, datetime, date and time, occurred, occurred at, changed at, sample time, "
    "logged at, reported at, failure date, date of failure, fault date, breakdown date, "
    "event date, maintenance date, service date, pm date, date done, production date, day"
)
_FALLBACKS = {
    "workstation": spellings(
        "machine no, machine number, machine code, equipment name, equipment no, equipment number, "
        "equipment code, asset name, asset id, asset no, asset number, asset code, asset tag, "
        "station name, station id, work center, work centre, resource, resource name, resource id, "
        "device, device name, device id, unit id, unit no, turbine, turbine id, lift, lift id, "
        "elevator, node, node id, host, hostname, system, vehicle, line, line name, "
        "production line"
    ),
    "end": spellings(
        "ended at, end at, end timestamp, finished at, finish time, time to, to time, "
        "downtime end, down end, stop end, failure end, fault end, breakdown end, outage end, "
        "event end, actual end, actual finish, up at, time up, back up, down until, restored, "
        "restored at, restarted, restarted at, restart time, resumed, resumed at, repaired at, "
        "fixed at, resolved at, completed at, returned to service"
    ),
    "duration": spellings(
        "minutes lost, mins lost, hours lost, lost time, time lost, lost, minutes down, "
        "hours down, stop duration, downtime duration, outage duration, total downtime, "
        "repair time, repair duration, time to repair, ttr, elapsed, mins, hrs, seconds, "
        "delay, delay time, stoppage, stoppage time"
    ),
}
# The last is never found by its header, but by its values.
_LABELS = ["workstation", "event", "reason", "cancelled", "state"]
LOG = TableLayout(
    {"start": [*_START, "time", "timestamp"], **_SPELLINGS},
    [["workstation"], ["start", "start_date"], ["end", "duration", "end_date"]],
    _LABELS,
    fallbacks={"start": _START_FALLBACKS, **_FALLBACKS},
)
# An event list needs its events, and prefers "time" as the header of its start.
EVENT_LIST = LOG._replace(
    spellings={"start": ["time", "start", *_START, "timestamp"], **_SPELLINGS},
    required=[["workstation"], ["start", "start_date"], ["event"], ["duration", "end", "end_date"]],
)

FAILURE_WORDS = (
    *("failure", "failed", "fail", "breakdown", "broken", "down", "fault", "repair", "cm"),
    *("corrective", "unplanned", "unscheduled", "emergency"),
)
MAINTENANCE_WORDS = (
    *("maintenance", "pm", "preventive", "preventative", "planned", "scheduled", "service"),
    "overhaul",
)
