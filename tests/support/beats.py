"""Beat events made by hand, whose every field is known."""

from streamecg.events import Amplitudes, Beat, Intervals, Points, Waves

FS = 250
OFFSETS = {"p_on": -50, "p_peak": -38, "p_off": -25, "qrs_on": -10, "r_peak": 0, "qrs_off": 12}
OFFSETS |= {"t_on": 45, "t_peak": 70, "t_off": 90}


def beat(t, label="N", rr=None, quality=1.0, subject="bed", stream="a"):
    """Only a normal beat has a P wave."""
    sample = t * FS
    has_p = label == "N"
    points = {name: sample + at for name, at in OFFSETS.items() if has_p or name[0] != "p"}
    return Beat(
        *(subject, stream, round(t * 10), sample, t, None, "II", Points(**points)),
        Waves("found" if has_p else "absent", "found"),
        Intervals(rr=rr, pr=160.0 if has_p else None, qrs=88.0, qt=400.0),
        *(Amplitudes(r=-1.25), Points(qrs_on=4.0), label, quality),
    )


def beats(labels, intervals_ms, start_s=1.0):
    made, t = [], start_s
    for label, rr in zip(labels, intervals_ms, strict=True):
        t += (rr or 0) / 1000
        made.append(beat(t, label, rr))
    return made
