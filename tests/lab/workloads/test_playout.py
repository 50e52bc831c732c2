from sppda_lab.workloads.playout import Playout


def test_the_wait_for_the_first_segment_is_no_stall():
    playout = Playout()
    assert (playout.buffered(30), playout.stalled(30)) == (0, 0)
    playout.add(2, now=30)
    assert (playout.buffered(30), playout.buffered(31.5), playout.stalls) == (2, 0.5, [])


def test_segments_that_come_in_time_add_up():
    playout = Playout()
    for now in (0, 0.5, 4):  # the last comes just as the buffer runs out
        playout.add(2, now)
    assert (playout.buffered(4), playout.stalled(6), playout.stalls) == (2, 0, [])


def test_a_stall_lasts_from_the_empty_buffer_to_the_next_segment():
    playout = Playout()
    playout.add(1, now=0)
    assert (playout.buffered(3), playout.stalled(3), playout.stalls) == (0, 2, [])
    playout.add(1, now=4)
    playout.add(1, now=5.5)
    assert playout.stalls == [3, 0.5]
    assert (playout.stalled(6), playout.stalled(7)) == (3.5, 4)
