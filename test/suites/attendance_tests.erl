%% For how many members a filter vouches, after they have come and gone. The timeout is 100.
-module(attendance_tests).

-include_lib("eunit/include/eunit.hrl").

vouches_for(Steps) ->
    Step = fun
        ({Now, filled}, Attendance) -> cuckoo_filter_attendance:filled(Now, Attendance);
        ({Now, Present}, Attendance) -> cuckoo_filter_attendance:note(Present, Now, Attendance)
    end,
    cuckoo_filter_attendance:vouches_for(lists:foldl(Step, cuckoo_filter_attendance:new(infinity, 100, 0), Steps)).

gaps_test_() ->
    [
        {Title, ?_assertEqual(Expected, vouches_for([{0, "a"}, {10, "ab"} | Steps]))}
     || {Title, Steps, Expected} <- [
            {"a third joins soon", [{50, "abc"}], infinity},
            {"a third joins late", [{500, "abc"}], 2},
            {"a fill follows", [{500, "abc"}, {510, filled}], infinity},
            {"a fill began before", [{500, "abc"}, {490, filled}], 2},
            {"a fill ended just before", [{490, filled}, {500, "abc"}], 2},
            {"one returns", [{50, "abc"}, {60, "ab"}, {70, "a"}, {500, "ac"}, {600, "abc"}], infinity},
            {"one is replaced at once", [{500, "a"}, {550, "ac"}], infinity},
            {"one is replaced late", [{500, "a"}, {700, "ac"}], 1},
            {"a new one joins while another is away", [{500, "a"}, {510, "ac"}, {520, "abc"}], 2}
        ]
    ].
