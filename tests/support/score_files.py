"""One short night, written as each scoring program writes it."""

import datetime
import itertools
import json

STAGES = [0, 0, 0, 1, 1, 2, 2, 2, 2, 3, 3, 3, 2, 2, 5, 5, 5, 0, 0, 0]
NAMES = [{0: "W", 5: "R"}.get(stage, f"N{stage}") for stage in STAGES]
START = datetime.datetime(2021, 3, 24, 23, 57)


def fields(epoch, count=1, step=30):
    """For templates: x name, k code, e epoch, t onset, d duration, z end, c and q clocks.

    n is the number of epochs, l the last epoch, m and h the onset in minutes and hours.
    """
    onset, end = step * epoch, step * (epoch + count)
    begins, ends = (START + datetime.timedelta(seconds=seconds) for seconds in (onset, end))
    return {
        "x": NAMES[epoch],
        "k": STAGES[epoch],
        "e": epoch + 1,
        "t": onset,
        "d": end - onset,
        "z": end,
        "n": count,
        "l": epoch + count,
        "m": onset / 60,
        "h": onset / 3600,
        "c": begins,
        "q": ends,
    }


def epochs(template, *header, step=30):
    rows = [template.format(**fields(epoch, step=step)) for epoch in range(len(STAGES))]
    return "\n".join([*header, *rows]) + "\n"


def bouts(template, *header):
    runs = [list(run) for _, run in itertools.groupby(range(len(STAGES)), STAGES.__getitem__)]
    rows = [template.format(**fields(run[0], len(run))) for run in runs]
    return "\n".join([*header, *rows]) + "\n"


def _nsrr(stage, event_type):
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<PSGAnnotation><EpochLength>30</EpochLength>'
        "<ScoredEvents><ScoredEvent><EventConcept>Recording Start Time</EventConcept>"
        "<Start>0</Start><Duration>600</Duration><ClockTime>00.00.00 23.57.00</ClockTime>"
        f"</ScoredEvent><ScoredEvent>{event_type}<EventConcept>Arousal|Arousal ()</EventConcept>"
        "<Duration>12</Duration><Start>160</Start><SignalLocation>C3</SignalLocation></ScoredEvent>"
        + bouts(f"<ScoredEvent>{stage}<Start>{{t}}</Start><Duration>{{d}}</Duration></ScoredEvent>")
        + "</ScoredEvents></PSGAnnotation>"
    )


_OLD_NSRR = _nsrr("<EventConcept>SDO:NonRapidEyeMovementSleep-{x}</EventConcept>", "")
_HERO = [
    {"epoch": n + 1, "start": 30 * n, "end": 30 * n + 30, "stage": name}
    for n, name in enumerate(NAMES)
]
_REMLOGIC = ["RemLogic Event Export", "Events Included:", *(f"MCAP-A{n}" for n in range(30)), ""]

# Each of these holds one arousal, at 160 s for 12 s.
WITH_EVENTS = {
    "profusion.xml": (
        "<CMPStudyConfig><EpochLength>30</EpochLength><ScoredEventSettings><ScoredEventSetting>"
        "<Name>Hypopnea</Name></ScoredEventSetting></ScoredEventSettings><ScoredEvents>"
        "<ScoredEvent><Name>Arousal</Name><Start>160</Start><Duration>12</Duration>"
        "<Input>C3</Input></ScoredEvent></ScoredEvents><SleepStages>"
        + epochs("<SleepStage>{k}</SleepStage>")
        + "</SleepStages></CMPStudyConfig>"
    ),
    "nsrr.xml": _nsrr(
        "<EventType>Stages|Stages</EventType><EventConcept>Some name|{k}</EventConcept>",
        "<EventType>Arousals|Arousals</EventType>",
    ),
    "old_nsrr.xml": _OLD_NSRR.replace("NonRapidEyeMovementSleep-W", "WakeState").replace(
        "NonRapidEyeMovementSleep-R", "RapidEyeMovementSleep"
    ),
    "wonambi.xml": (
        '<annotations version="5"><dataset><start_time>2021-03-24T23:57:00</start_time></dataset>'
        '<rater name="AB"><events><event_type type="Arousal"><event><event_start>160</event_start>'
        "<event_end>172</event_end></event></event_type></events><stages>"
        + epochs(
            "<epoch><epoch_start>{t}</epoch_start><epoch_end>{z}</epoch_end>"
            "<stage>{x}</stage></epoch>"
        )
        + "</stages></rater></annotations>"
    ),
    "remlogic.txt": epochs(
        "{x}\tSupine\t{c:%H.%M.%S}\tSLEEP-S{k}\t30\tC3",
        *_REMLOGIC,
        "Sleep Stage\tPosition\tTime [hh:mm:ss]\tEvent\tDuration[s]\tLocation",
    ).replace("-S5", "-REM")
    + "N2\tSupine\t23.59.40\tArousal\t12\tC3\n",
    "polyman.txt": epochs(
        "{c:%d.%m.%y}, {c:%H.%M.%S}, {t}, 30, Sleep stage {x}, ",
        "Date, Time, Recording onset, Duration, Annotation, Linked channel",
    )
    + "24.03.21, 23.59.40, 160, 12, Arousal, C3\n",
    "noxturnal.csv": epochs(
        "{c:%d/%m/%Y %H:%M:%S},{q:%d/%m/%Y %H:%M:%S},{x},30,",
        "Heure de début,Heure de fin,Événement,Durée,",
        "[],[],[],[s],",
    ).replace(",W,", ",Éveil,")
    + "24/03/2021 23:59:40,24/03/2021 23:59:52,Arousal,12,\n",
    "luna.annot": bouts("{x}\t.\t.\t{t}\t{z}\t.") + "Arousal\t.\tC3\t160\t+12\t.\n",
    "luna_clocks.annot": bouts(
        "SleepStage\t{x}\t.\t{c:%H:%M:%S}\t{q:%H:%M:%S}\t.",
        "class\tinstance\tchannel\tstart\tstop\tmeta",
    )
    + "Arousal\t.\tC3\t23:59:40\t23:59:52\t.\n",
    "hero.json": json.dumps([_HERO, [{"event": "Arousal", "start": 160, "end": 172}]]),
    "events.tsv": epochs("{t}\t30\t{x}", "onset\tduration\ttrial_type") + "160\t12\tArousal\n",
    "context.csv": epochs("{t},30,{x},", "Onset,Duration,Stage,Event") + "160,12,N2,Arousal\n",
}
WITH_EVENTS["remlogic_blanks.txt"] = WITH_EVENTS["remlogic.txt"].replace("\t", " ")
WITH_EVENTS["open_ended.annot"] = epochs("{x}\t.\t.\t{t}\t...\t.").replace(
    "N2\t.\t.\t180", "Arousal\t.\t.\t160\t172\t.\nN2\t.\t.\t180"
)

WITHOUT_EVENTS = {
    "visbrain.txt": bouts("{x}\t{z}", "*Duration_sec\t600", "*Datafile\ta.edf", "Stage\tDuration"),
    "wonambi.csv": epochs(
        "{c:%H:%M:%S},{t},{z},{x}", "Wonambi v7", "clock start time,start,end,stage"
    ),
    "domino.txt": epochs(
        "{c:%d.%m.%Y %H:%M:%S},000; {x}",
        *("Signal ID: SchlafProfil\\profil", "Start Time: 3/24/2021 11:57:00 PM", "Unit: "),
        *("Signal Type: Discret", "Events list: N3,N2,N1,REM,Wake", "Rate: 30 s", ""),
    ),
    "epochs.annot": epochs("{x} . e:{e} ."),
    "dates.annot": bouts("{x}\t.\t.\t{c:%d-%m-%y-%H:%M:%S}\t{q:%d-%m-%y-%H:%M:%S}\t."),
    "durations.annot": bouts("{x}\t{t}\t{d}"),
    "records.json": json.dumps(
        [{"onset": 30 * n, "duration": 30, "stage": name} for n, name in enumerate(NAMES)]
    ),
    "labels.json": json.dumps(NAMES),
    "yasa.json": json.dumps({"values": NAMES, "freq": "30s", "start": START.isoformat()}),
}

DOMINO_EVENTS = (
    "Signal ID: FlowD\\flow\nStart Time: 3/24/2021 11:57:00 PM\nUnit: s\nSignal Type: Impuls\n\n"
    "23:59:55,500-00:00:07,750; 12;Hypopnea; N2\n"
)
