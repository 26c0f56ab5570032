"""The general reader has to account for the whole table."""

import datetime

import pytest

import xneuro
from tests.support.score_files import NAMES, STAGES, bouts, epochs
from tests.support.watching import data_warnings


def codes(scores):
    return scores.stage.values.tolist()


def with_column(text, cells):
    """Add a last column. `cells` begins with its heading."""
    return "\n".join(f"{row},{cell}" for row, cell in zip(text.split(), cells, strict=True))


UNAMBIGUOUS = {
    "durations": bouts("{x},{d}", "Stage,Duration"),
    "durations without a header": bouts("{x},{d}"),
    "numbered bouts": with_column(bouts("{x},{d}", "Stage,Duration"), ["Index", *range(7)]),
    "ends": bouts("{x},{z}", "Stage,End"),
    "onsets after the stage": bouts("{x}\t{t}"),
    "onsets and durations after the stage": bouts("{x}\t{t}\t{d}"),
    "onsets and ends": bouts("{t}\t{z}\t{x}"),
    "long headings": bouts("{t},{x}", "epoch_start_time_sec,30-sec_epoch_sleep_stage"),
    "unknown headings": bouts("{t};{d};{x}", "Aika;Kesto;Vaihe"),
    "clocks at both ends": bouts("{c:%H:%M:%S},{q:%H:%M:%S},{x}"),
    "durations with colons": bouts("{c:%H:%M:%S},0:00:{d},{x}", "Time,Duration,Stage").replace(
        "0:00:120", "0:02:00"
    ),
    "a date that looks like a time": epochs("{c:%m.%d.%y};{c:%H:%M:%S};{x}"),
    "a date and no time": epochs("04.03.24;{e};{x}"),
    "samples": epochs("{t}\t30\t{t}00\t{z}00\t{x}", "onset\tduration\tbegsample\tendsample\tstage"),
    "codes beside names": epochs("{t},{x},{k}", "onset,stage_name,stage_code"),
    "positions": with_column(epochs("{e},{x}", "Epoch,Sleep"), ["Position", *"LR" * 10]),
    "a measure": with_column(epochs("{x}", "Stage"), ["HR", *(50 + 7 * n % 19 for n in range(20))]),
    "a note on an epoch": with_column(
        epochs("{t},{x}", "Onset,Stage"), ["Event", "Arousal", *[""] * 19]
    ),
    "a note on each epoch": with_column(
        epochs("{t},{x}", "Onset,Stage"), ["Comment", *["ok"] * 20]
    ),
    "a wide report": epochs("{e}," + "0," * 14 + "S,0,{x},{e}"),
    "an artefact on a stage": epochs("{t},30,{x}", "onset,duration,label") + "240,30,Artifact",
    "an eye movement": bouts("{t},{d},{x}", "onset,duration,label") + "455,2,W\n200,1,REM",
    "events among changes": bouts("{t},{x}", "onset,label") + "180,Arousal\n570,W\n185,Artefact",
    "ends beside clocks": bouts("{x},{c:%H:%M:%S},{z}"),
    "ends of epochs": epochs("{z},{x}", "offset,stage"),
    "elapsed time and end times": epochs("0:{m:02.0f}:00,{q:%H:%M:%S},{x}", "A,End,Stage", step=60),
    "epochs and seconds": bouts("{e},{d},{x}", "Epoch,len,Stage"),
    "a heading that is a label": epochs("{e},{x}", "No,Phase"),
    "minutes": epochs("{m},{x}", "Minutes,Stage"),
    "minutes without a unit": epochs("{m},{x}", "Time,Stage"),
    "rounded hours": epochs("{h:.3f},{x}", "Time (h),Stage"),
    "milliseconds without a unit": epochs("{t}000,30000,{x}", "onset,duration,stage"),
    "samples under another heading": epochs("{t}00,{x}", "timestamp,stage"),
    "unix time": epochs("1709595{t:03},{x}", "timestamp,stage"),
    "unix time in milliseconds": epochs("1709595{t:03}000,{x}", "timestamp,stage"),
    "lengths in epochs": bouts("{x},{n}", "Stage,Duration (epochs)"),
    "a column of epochs that are lengths": bouts("{x},{n}", "Stage,Epochs"),
    "first epochs and lengths": bouts("{e},{n},{x}", "Epoch,Length,Stage"),
    "first and last epochs": bouts("{e},{l},{x}"),
    "seconds that are lengths": bouts("{c:%H:%M:%S},{x},{d}", "dateTime,level,seconds"),
    "markers of one sample": bouts("{t}.00{n},0.004,{x}", "onset,duration,stage") + "570,0.004,W",
    "a title about other epochs": epochs("{x}", "Artefacts were marked in 4 s epochs"),
    "markers of one second": epochs("{t},1,{x}", "onset,duration,stage"),
    "times without seconds": epochs("{c:%m/%d/%Y %H:%M},{x}", "Time,Stage"),
    "am and pm apart": epochs("{c:%I:%M:%S},{c:%p},{x}"),
    "timedeltas": epochs("0 days 00:{m:02.0f}:00,{x}", "Time,Stage", step=60),
    "an artefact without a stage": epochs("{t},30,stage,{x}", "onset,duration,trial_type,value")
    + "60,30,artifact,n/a",
}


@pytest.mark.parametrize("name", UNAMBIGUOUS)
def test_tables_with_one_reading_do_not_warn(read, name):
    scores = read(UNAMBIGUOUS[name])
    # A list of changes does not say how long the last stage lasts.
    expected = STAGES[:18] if name in ("onsets after the stage", "long headings") else STAGES
    assert codes(scores) == expected
    assert scores.epoch_length == (
        60 if name in ("timedeltas", "elapsed time and end times") else 30
    )
    assert scores.attrs.get("start_clock") in (None, "23:57:00.000", "00:00:00.000")


DOUBTFUL = {
    "column=": with_column(epochs("{x}", "Auto"), ["Manual", *NAMES[::-1]]),
    "0 as wake, 1 as N1, 2 as N2, 3 as N3, 5 as REM": epochs("{k}"),
    "1 as N1, 2 as N2, 3 as N3": epochs("{x}").replace("N", ""),
    "not used": epochs("{e},{t},{x}", step=20),
    "'Epochs long' looks like": with_column(
        bouts("{x}", "Stage"), ["Epochs long", 3, 2, 4, 3, 2, 3, 3]
    ),
    "read as the end": bouts("{x},{z}", "Stage,Duration"),
    "epochs of 1 s": with_column(bouts("{x}", "Stage"), ["Duration", 3, 2, 4, 3, 2, 3, 3]),
    "every 30 rows": "".join(f"{name}\n" * 30 for name in NAMES),
    "more than a day": epochs("{x}") * 145,
    "blank lines": epochs("{x}", "Stage").replace("N1\nN2", "N1\n\nN2"),
    "'Manual' could be": with_column(epochs("{x}", "Auto"), ["Manual", *STAGES[::-1]]),
    "'stage2' could be": with_column(epochs("{e},{x}", "epoch,stage"), ["stage2", *NAMES[::-1]]),
    "several nights": epochs("7,{x}", "Subject,Stage") + epochs("8,{x}"),
    "12-hour clock": "12:59:00,W\n12:59:30,W\n01:00:00,N1\n",
    "minutes and seconds": "00:00,W\n01:30,N1\n02:30,N2\n",
    "lights_off is at 9000 s": epochs("{t},{x}", "onset,label") + "9000,Lights off",
}


@pytest.mark.parametrize("message", DOUBTFUL)
def test_doubts_warn(read, message):
    with data_warnings() as warned:
        read(DOUBTFUL[message])
    assert len(warned) == 1
    assert message in warned[0]


def test_options_settle_doubts(read):
    for column in ("Manual", "manual", 2, "2"):
        assert codes(read(DOUBTFUL["column="], column=column)) == STAGES[::-1]
    assert codes(read(epochs(",{e},{x}"), column=3)) == STAGES
    assert codes(read(DOUBTFUL["not used"], epoch_length=20)) == STAGES
    assert read(DOUBTFUL["every 30 rows"], epoch_length=1).sizes["epoch"] == 600
    assert codes(read(DOUBTFUL["epochs of 1 s"], epoch_length=30)) == STAGES
    with pytest.raises(xneuro.FormatError, match="one of: 'Auto', 'Manual'"):
        read(DOUBTFUL["column="], column="Third")
    with pytest.raises(ValueError, match="from 1"):
        read(DOUBTFUL["column="], column=0)


@pytest.mark.parametrize(("before", "after"), [(2, 1), (1, 2)])
def test_utc_offsets_keep_the_order(read, before, after):
    change = datetime.datetime(2024, 10, 27, 1, tzinfo=datetime.UTC)
    rows = []
    for epoch, name in enumerate(NAMES):
        zone = datetime.timezone(datetime.timedelta(hours=before if epoch < 10 else after))
        moment = change + datetime.timedelta(seconds=30 * (epoch - 10))
        rows.append(f"{moment.astimezone(zone).isoformat()},{name}")
    scores = read("\n".join(rows))
    assert (codes(scores), scores.start_time) == (STAGES, rows[0][:25])


@pytest.mark.parametrize(
    "title", ["Epoch length: 20 s", "# epoch_length=20", "Scored in 20-second epochs"]
)
def test_a_title_states_the_epoch_length(read, title):
    for text in (epochs("{x}", title), epochs("{e},{x}", title, "Epoch,Stage")):
        assert (codes(read(text)), read(text).epoch_length) == (STAGES, 20)
        assert read(text, epoch_length=10).epoch_length == 10


def test_body_positions_are_not_taken_for_codes(read):
    rows = [f"{'LR'[epoch % 2]},{code}" for epoch, code in enumerate(STAGES)]
    assert codes(read("\n".join(rows), stages="danalyzer")) == STAGES


def test_a_list_of_changes_keeps_its_epoch_numbers(read):
    scores = read("3,23:01:00,W\n6,23:02:30,N1\n8,23:03:30,N2\n")
    assert (codes(scores), scores.start_clock) == ([7, 7, 0, 0, 0, 1, 1, 2], "23:00:00.000")


def test_lists_that_are_not_scores(read):
    cases = {
        "onset\tduration\ttrial_type\n5\t0\tLights Off\n70\t3\tArtifact\n": "list of events",
        "Start,End,Stage,Event type\n61.2,62,N2,x\n75,76.1,N2,x\n99,99.9,N3,x\n133,134,N3,x": (
            "list of events"
        ),
        "time,stage\n0,W\n30,W\n60,N1\n0,N2\n30,N2\n60,N2\n": "2 runs",
        "Start,End,Stage\n61.2,62,N2\n75,76.1,N2\n99,99.9,N3\n133,134,N3": "list of events",
        "W\nR\n" + epochs("left side {c:%H:%M:%S} {x} ok"): "cannot find the columns",
    }
    for content, cause in cases.items():
        with pytest.raises(xneuro.FormatError, match=cause):
            read(content)


def test_times_that_begin_at_one_epoch_could_be_ends(read):
    rows = "30,W\n60,N1\n90,N2\n120,N2\n150,R\n"
    with pytest.warns(xneuro.DataWarning, match="read as the onset .* could be the end"):
        guessed = read(rows)
    assert codes(guessed) == codes(read("onset,stage\n" + rows))
    ends = read("end,stage\n" + rows)
    assert (codes(ends), ends.time.values.tolist()) == ([0, 1, 2, 2, 5], [0, 30, 60, 90, 120])
    assert codes(read("0,W\n" + rows)) == [0, 0, 1, 2, 2, 5]
