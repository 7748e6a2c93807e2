"""How the notices of many nodes become a result's warnings."""

from protocol.control import Progress
from protocol.job import parse_job
from protocol.notices import NODE, Notice, Notices, fault, texts
from protocol.result import network_result

SLOW = Notice("exposure", f"the rows of {NODE} come slowly")
DEAD = fault("link f", "the link from 'e' to 'f' is down")


def result_of(*present):
    return network_result(parse_job({}), present, {})


def test_one_that_holds_at_many_nodes_is_shown_once_and_after_the_faults():
    notices = [(SLOW.at(name),) for name in "dcba"] + [(SLOW.at("e"), DEAD.at("e"))]
    result = result_of(*(Progress(notices=each) for each in notices))
    assert result.warnings == [
        DEAD.text,
        "the rows of node 'a' come slowly (also at 'b', 'c', 'd', 'e')",
    ]
    assert [(each.level, each.nodes) for each in result.notices] == [
        ("fault", ()),
        ("advice", tuple("abcde")),
    ]


def test_a_long_list_of_names_is_cut_in_the_text_alone():
    result = result_of(*(Progress(notices=(SLOW.at(f"n{at:03}"),)) for at in range(500)))
    assert result.warnings[0].endswith("'n029', and 470 more)")
    assert len(result.notices[0].nodes) == 500


def test_the_warnings_of_an_earlier_release_are_kept():
    assert result_of(Progress(warnings=("old",)), Progress(notices=(DEAD,))).warnings == [
        DEAD.text,
        "old",
    ]


def test_a_key_holds_one_notice_and_a_watched_one_ends_with_its_cause():
    causes = [DEAD]
    notices = Notices()
    notices.watch(lambda: causes)
    notices.set(Notice("key", "first"), Notice("key", "second"))
    assert texts(notices) == [DEAD.text, "second"]
    causes.clear()
    assert texts(notices) == ["second"]
