%% The supervised owner.
-module(owner_tests).

-include_lib("eunit/include/eunit.hrl").
-include_lib("kernel/include/file.hrl").

-export([init/1]).

-import(test_support, [assert_raises/4, eventually/1, filled/2, finds_all/2, logged/1, mentions/2]).

init(Options) ->
    {ok, {#{intensity => 10}, [cuckoo_filter:child_spec(Options)]}}.

start(Path, Options) ->
    supervisor:start_link(?MODULE, Options ++ [{name, owned}, {capacity, 100}, {path, Path}]).

owner(Supervisor) ->
    [{{cuckoo_filter, owned}, Pid, worker, _}] = supervisor:which_children(Supervisor),
    Pid.

stop(Supervisor) ->
    gen_server:stop(Supervisor).

is_saved(Path, Elements) ->
    case cuckoo_filter:load(Path) of
        {ok, F} -> finds_all(F, Elements);
        {error, enoent} -> false
    end.

refusal(Path, Options) ->
    {error, {shutdown, {failed_to_start_child, _, Reason}}} = start(Path, Options),
    Reason.

owner_test_() ->
    test_support:owner_tests(owned, [
        fun saves_at_shutdown_and_loads_at_start/1,
        fun saves_on_the_interval/1,
        fun keeps_the_live_filter_after_a_crash/1,
        fun leaves_a_damaged_snapshot_alone/1,
        fun leaves_a_snapshot_with_other_options_alone/1,
        fun does_not_adopt_a_filter_with_other_options/1,
        fun skips_a_save_that_would_change_nothing/1,
        fun warns_once_of_refusals_and_of_a_nearly_full_filter/1,
        fun says_when_its_snapshot_will_stop_its_next_start/1,
        fun keeps_a_snapshot_with_other_options_if_asked/1,
        fun fills_a_new_filter_from_its_source/1,
        fun does_not_start_if_its_source_fails/1,
        fun restarts_after_a_rebuild/1,
        fun restarts_whatever_has_become_of_its_filter_and_its_file/1,
        fun leaves_a_newer_snapshot_alone_while_it_is_idle/1,
        fun sets_a_foreign_file_aside/1,
        fun frees_its_filter_at_a_shutdown_if_asked/1,
        fun logs_a_failed_save_and_tries_again/1,
        fun makes_its_folder_again/1,
        fun keeps_its_filter_if_the_last_save_fails/1,
        fun logs_what_its_source_raises_as_an_exception/1,
        fun logs_a_slow_source_again_and_again/1,
        fun outlasts_a_stop_of_the_application/1,
        fun says_how_its_saves_and_fills_have_gone/1,
        fun names_the_option_that_differs/1,
        fun takes_any_capacity_for_a_filter_that_grows/1,
        fun restarts_with_its_seed_after_an_upgrade/1,
        fun changes_no_persistent_term_but_its_name/1
    ]).

on_unix_test_() ->
    Tests = test_support:owner_tests(owned, [
        fun discards_a_snapshot_with_other_options_if_asked/1,
        fun warns_at_its_start_of_a_bad_path/1
    ]),
    test_support:needs(unix, "symbolic links, and a folder that no one can write", Tests).

saves_at_shutdown_and_loads_at_start(Path) ->
    Options = [{seed, random}, {grow, true}, {hash_function, fun erlang:phash2/1}],
    {ok, First} = start(Path, Options),
    ok = cuckoo_filter:add_many(owned, lists:seq(1, 1000)),
    stop(First),
    cuckoo_filter:unregister(owned),
    {ok, Second} = start(Path, Options),
    %% No call passes through the owner.
    sys:suspend(owner(Second)),
    ?assert(finds_all(owned, lists:seq(1, 1000))),
    stop(Second).

saves_on_the_interval(Path) ->
    {ok, Supervisor} = start(Path, [{save_interval, 5}]),
    [?assert(cuckoo_filter:add(owned, E) =:= ok andalso eventually(fun() -> is_saved(Path, [E]) end)) || E <- [a, b]],
    stop(Supervisor).

keeps_the_live_filter_after_a_crash(Path) ->
    {ok, Supervisor} = start(Path, []),
    Live = cuckoo_filter:whereis(owned),
    ok = cuckoo_filter:save(owned, Path),
    ok = cuckoo_filter:add(owned, newer),
    crash(Supervisor),
    ?assertEqual(Live, cuckoo_filter:whereis(owned)),
    stop(Supervisor),
    ?assert(is_saved(Path, [newer])).

leaves_a_damaged_snapshot_alone(Path) ->
    ok = filelib:ensure_dir(Path),
    Damaged = binary:part(cuckoo_filter:export(filled(100, [a])), 0, 100),
    ok = file:write_file(Path, Damaged),
    ?assertEqual({bad_snapshot, Path, invalid_data_size}, refusal(Path, [])),
    ?assertError(badarg, cuckoo_filter:whereis(owned)),
    _ = cuckoo_filter:new(100, [{name, owned}]),
    ?assertEqual({bad_snapshot, Path, invalid_data_size}, refusal(Path, [])),
    ?assertEqual({ok, Damaged}, file:read_file(Path)).

leaves_a_snapshot_with_other_options_alone(Path) ->
    ok = filelib:ensure_dir(Path),
    ok = cuckoo_filter:save(filled(100, [a]), Path),
    [
        ?assertEqual({bad_snapshot, Path, {options_differ, [Difference]}}, refusal(Path, [Option]))
     || {Option, Difference} <- [
            {{capacity, 200}, {capacity, 200, 100}},
            {{seed, 1}, {seed, hidden, hidden}},
            {{false_positive_rate, 0.1}, {fingerprint_size, 8, 16}},
            {{unique, true}, {unique, true, false}},
            {{hash_function, fun erlang:phash2/1}, {hash_function, custom, builtin}}
        ]
    ],
    ?assert(is_saved(Path, [a])).

does_not_adopt_a_filter_with_other_options(Path) ->
    _ = cuckoo_filter:new(5, [{name, owned}]),
    ?assertEqual({name_taken, owned, {options_differ, [{capacity, 100, 5}]}}, refusal(Path, [])).

logs_a_failed_save_and_tries_again(Path) ->
    ok = logger:add_handler(?MODULE, test_support, #{config => self()}),
    {ok, Supervisor} = start(Path, [{save_interval, 5}]),
    Owner = owner(Supervisor),
    sys:suspend(Owner),
    block(Path),
    sys:resume(Owner),
    ok = cuckoo_filter:add(owned, b),
    receive
        {logged, Text} -> ?assertNotEqual(nomatch, string:find(Text, "not a directory"))
    end,
    ok = logger:remove_handler(?MODULE),
    ok = cuckoo_filter:add(owned, a),
    ok = file:delete(filename:dirname(Path)),
    eventually(fun() -> is_saved(Path, [a]) end),
    ?assertEqual(Owner, owner(Supervisor)),
    stop(Supervisor).

%% Puts a file in the place of its folder.
block(Path) ->
    ok = file:del_dir_r(filename:dirname(Path)),
    ok = file:write_file(filename:dirname(Path), "").

makes_its_folder_again(Path) ->
    {ok, Supervisor} = start(Path, []),
    ok = cuckoo_filter:add(owned, a),
    tick(Supervisor, save),
    ok = file:del_dir_r(filename:dirname(Path)),
    ?assertEqual([], logged(fun() -> tick(Supervisor, save) end)),
    ?assert(is_saved(Path, [a])),
    stop(Supervisor).

keeps_its_filter_if_the_last_save_fails(Path) ->
    {ok, Supervisor} = start(Path, [{on_stop, free}]),
    ok = cuckoo_filter:add(owned, a),
    block(Path),
    ?assertEqual(1, mentions("keeps its name although on_stop is free", logged(fun() -> stop(Supervisor) end))),
    ?assert(cuckoo_filter:contains(owned, a)).

warns_at_its_start_of_a_bad_path(Path) ->
    Start = fun(At) -> logged(fun() -> put(supervisor, element(2, start(At, [{on_stop, free}]))) end) end,
    ?assertEqual({[], {ok, ["f.lock"]}}, {Start(Path), file:list_dir(filename:dirname(Path))}),
    stop(get(supervisor)),
    %% Not even root can make a file there.
    Unwritable =
        case os:type() of
            {unix, linux} -> "/proc/f";
            _ -> "/dev/fd/f"
        end,
    Texts = Start(Unwritable),
    ?assertEqual({1, 1}, {mentions("not be able to save", Texts), length(Texts)}),
    stop(get(supervisor)).

logs_what_its_source_raises_as_an_exception(_) ->
    [Text] = logged(fun() -> refusal(undefined, [{source, fun(F) -> {ok, _} = cuckoo_filter:size(F) end}]) end),
    [
        ?assertEqual(1, mentions(Words, [Text]), Text)
     || Words <- ["no match of right hand side value", "owner_tests.erl"]
    ].

logs_a_slow_source_again_and_again(_) ->
    Source = fun(F) ->
        ok = cuckoo_filter:add(F, a),
        [supervised:next_line("for its source, and has 1 elements") || _ <- [1, 2]]
    end,
    logged(fun() -> ?assertEqual(ok, cuckoo_filter_fill:call(owned, Source, cuckoo_filter:new(1), 20)) end).

outlasts_a_stop_of_the_application(Path) ->
    {ok, Supervisor} = start(Path, [{ttl, 60000}]),
    ok = application:stop(cuckoo_filter),
    ?assertEqual(ok, cuckoo_filter:add(owned, a)),
    tick(Supervisor, check),
    Other = cuckoo_filter:new(100, [{generations, 8}]),
    ?assertMatch(#{ttl := 60000}, cuckoo_filter:info(cuckoo_filter:register(owned, Other))),
    stop(Supervisor).

%% Replacing or erasing one makes the VM scan every process.
changes_no_persistent_term_but_its_name(_) ->
    Name = {tenant, 1},
    Options = #{name => Name, capacity => 100, ttl => 60000},
    Changes = [{persistent_term, put, 2}, {persistent_term, erase, 1}],
    Life = fun() -> gen_server:stop(element(2, cuckoo_filter:start_link(Options))) end,
    Life(),
    cuckoo_filter:unregister(Name),
    [erlang:trace_pattern(Change, true, [global]) || Change <- Changes],
    erlang:trace(all, true, [call]),
    [Life() || _ <- [1, 2, 3]],
    erlang:trace(all, false, [call]),
    [erlang:trace_pattern(Change, false, [global]) || Change <- Changes],
    Delivered = erlang:trace_delivered(all),
    receive
        {trace_delivered, all, Delivered} -> ok
    end,
    {messages, Messages} = process_info(self(), messages),
    cuckoo_filter:unregister(Name),
    ?assertEqual([{put, {cuckoo_filter, Name}}], [{Call, Key} || {trace, _, call, {_, Call, [Key | _]}} <- Messages]).

tick(Supervisor, Work) ->
    owner(Supervisor) ! {timeout, make_ref(), Work},
    sys:get_state(owner(Supervisor)).

skips_a_save_that_would_change_nothing(Path) ->
    %% While the earlier file has a second link, no new one can have its inode.
    Saves = fun(Work) ->
        Link = <<Path/binary, (integer_to_binary(erlang:unique_integer()))/binary>>,
        ok = file:make_link(Path, Link),
        Work(),
        {ok, #file_info{links = Links}} = file:read_file_info(Path),
        ok = file:delete(Link),
        Links =:= 1
    end,
    {ok, Supervisor} = start(Path, [{journal, false}]),
    tick(Supervisor, save),
    Changes = [
        fun() -> cuckoo_filter:add(owned, a) end,
        fun() ->
            cuckoo_filter:export(owned),
            cuckoo_filter:add_new(owned, a)
        end,
        fun() ->
            cuckoo_filter:delete(owned, a),
            cuckoo_filter:add(owned, b),
            cuckoo_filter:export(owned)
        end,
        fun() -> file:delete(Path) end,
        fun() -> cuckoo_filter:register(owned, cuckoo_filter:new(100)) end
    ],
    ?assertEqual([true, false, true, true, true], [
        Saves(fun() ->
            Change(),
            tick(Supervisor, save)
        end)
     || Change <- Changes
    ]),
    ?assertNot(
        Saves(fun() ->
            stop(Supervisor),
            cuckoo_filter:unregister(owned),
            stop(element(2, start(Path, [])))
        end)
    ).

warns_once_of_refusals_and_of_a_nearly_full_filter(_) ->
    {ok, Supervisor} = start(undefined, []),
    Warnings = fun(From, To) ->
        Texts = logged(fun() ->
            [
                begin
                    cuckoo_filter:add(owned, N),
                    tick(Supervisor, check)
                end
             || N <- lists:seq(From, To)
            ]
        end),
        {mentions("past 90%", Texts), mentions("has refused", Texts)}
    end,
    ?assertEqual([{0, 0}, {1, 0}, {0, 1}], [Warnings(1, 90), Warnings(91, 100), Warnings(101, 400)]),
    _ = cuckoo_filter:register(owned, cuckoo_filter:new(10, [grow])),
    ?assertEqual({0, 0}, Warnings(1, 100)),
    stop(Supervisor).

says_when_its_snapshot_will_stop_its_next_start(Path) ->
    {ok, Supervisor} = start(Path, []),
    _ = cuckoo_filter:register(owned, cuckoo_filter:new(200)),
    ?assertEqual(
        1, mentions("capacity is 200, not 100. Since on_mismatch is stop", logged(fun() -> stop(Supervisor) end))
    ),
    ?assertEqual(1, mentions("set on_mismatch", logged(fun() -> refusal(Path, []) end))).

keeps_a_snapshot_with_other_options_if_asked(Path) ->
    ok = filelib:ensure_dir(Path),
    ok = cuckoo_filter:save(filled(200, [a]), Path),
    Run = fun() -> stop(element(2, start(Path, [{on_mismatch, keep}, {hash_function, fun erlang:phash2/1}]))) end,
    ?assertEqual(1, mentions("capacity is 200, not 100", logged(Run))),
    Run(),
    ?assertEqual({true, 200}, {cuckoo_filter:contains(owned, a), cuckoo_filter:capacity(owned)}),
    ok = cuckoo_filter:save(cuckoo_filter:new(100, [{hash_function, fun erlang:phash2/1}]), Path),
    ?assertEqual({bad_snapshot, Path, hash_function_required}, refusal(Path, [{on_mismatch, keep}])).

discards_a_snapshot_with_other_options_if_asked(Path) ->
    ok = filelib:ensure_dir(Path),
    ok = file:make_symlink("target", Path),
    ok = cuckoo_filter:save(filled(200, [a]), Path),
    stop(element(2, start(Path, [{on_mismatch, discard} | source({cuckoo_filter, add, [b]})]))),
    [Aside] = filelib:wildcard(binary_to_list(filename:dirname(Path)) ++ "/target.discarded-*"),
    ?assertEqual({true, true, {ok, "target"}}, {is_saved(Aside, [a]), is_saved(Path, [b]), file:read_link(Path)}),
    ok = file:write_file(Path, "damaged"),
    ?assertEqual({bad_snapshot, Path, not_a_snapshot}, refusal(Path, [{on_mismatch, discard}])).

source(Source) ->
    [{source, Source}, {refresh_interval, 3600000}].

fills_a_new_filter_from_its_source(Path) ->
    Source = fun(F) ->
        ?assertError(badarg, cuckoo_filter:whereis(owned)),
        cuckoo_filter:add(F, a)
    end,
    stop(element(2, start(Path, source(Source)))),
    ?assertEqual({1, true}, {cuckoo_filter:count(owned, a), is_saved(Path, [a])}).

does_not_start_if_its_source_fails(Path) ->
    Refusal = fun(Source) -> refusal(Path, source(Source)) end,
    ?assertMatch({source_failed, {throw, down, [_ | _]}}, Refusal(fun(_) -> throw(down) end)),
    ?assertEqual({source_failed, timeout}, Refusal(fun(_) -> {error, timeout} end)),
    [
        ?assertEqual({source_failed, Why}, Refusal(fun(_) -> Why end))
     || Why <- [error, {error, a, b, #{}}, {aborted, x}, {badrpc, nodedown}]
    ],
    ?assertEqual({source_failed, not_found}, Refusal(fun(_) -> {error, not_found} end)),
    ?assertEqual(
        {source_failed, not_enough_space}, Refusal(fun(F) -> [cuckoo_filter:add(F, N) || N <- lists:seq(1, 200)] end)
    ),
    ?assertEqual({source_failed, lazy}, Refusal(fun(_) -> fun(_, _) -> [] end end)),
    ?assertEqual(
        down,
        Refusal(fun(_) ->
            spawn_link(erlang, exit, [down]),
            timer:sleep(infinity)
        end)
    ),
    ?assertError(badarg, cuckoo_filter:whereis(owned)),
    ?assertNot(filelib:is_file(Path)).

restarts_after_a_rebuild(_) ->
    stop(element(2, start(undefined, []))),
    {ok, New} = cuckoo_filter:rebuild(owned, 500, fun(_) -> ok end),
    {ok, Supervisor} = start(undefined, []),
    ?assertEqual(New, cuckoo_filter:whereis(owned)),
    stop(Supervisor).

crash(Supervisor) ->
    Crashed = owner(Supervisor),
    exit(Crashed, kill),
    eventually(fun() -> is_pid(owner(Supervisor)) andalso owner(Supervisor) =/= Crashed end).

restarts_whatever_has_become_of_its_filter_and_its_file(Path) ->
    {ok, Supervisor} = start(Path, []),
    {ok, _} = cuckoo_filter:rebuild(owned, 500, fun(F) -> cuckoo_filter:add(F, a) end),
    tick(Supervisor, save),
    crash(Supervisor),
    ok = supervisor:terminate_child(Supervisor, {cuckoo_filter, owned}),
    {ok, _} = supervisor:restart_child(Supervisor, {cuckoo_filter, owned}),
    ok = file:write_file(Path, "damaged"),
    crash(Supervisor),
    ?assert(cuckoo_filter:contains(owned, a)),
    _ = cuckoo_filter:register(owned, test_support:filled(7, [{seed, 1}], [b])),
    crash(Supervisor),
    stop(Supervisor),
    ?assert(is_saved(Path, [b])).

%% Not by `save', which refuses an owner's path.
deploy(Path, Elements) ->
    ok = file:write_file(Path, cuckoo_filter:export(filled(100, Elements))).

leaves_a_newer_snapshot_alone_while_it_is_idle(Path) ->
    Life = fun(Before, Element) ->
        {ok, Supervisor} = start(Path, [{on_stop, free}, {journal, false}]),
        Before(Supervisor),
        deploy(Path, [Element]),
        ?assertEqual(
            [],
            logged(fun() ->
                tick(Supervisor, save),
                stop(Supervisor)
            end)
        ),
        ?assert(is_saved(Path, [Element]))
    end,
    Life(fun(_) -> ok end, created),
    Life(fun(_) -> ok end, loaded),
    Life(
        fun(Supervisor) ->
            cuckoo_filter:add(owned, a),
            tick(Supervisor, save),
            crash(Supervisor)
        end,
        restarted
    ).

sets_a_foreign_file_aside(Path) ->
    {ok, Supervisor} = start(Path, []),
    Warnings = fun() -> mentions("something else has written", logged(fun() -> tick(Supervisor, save) end)) end,
    ?assertEqual({ok, 0}, {cuckoo_filter:add(owned, a), Warnings()}),
    deploy(Path, [theirs]),
    ok = cuckoo_filter:add(owned, b),
    ?assertEqual({1, true}, {Warnings(), is_saved(Path, [a, b])}),
    ok = file:write_file(Path, "damaged"),
    ?assertEqual({1, true, 0}, {Warnings(), is_saved(Path, [a, b]), Warnings()}),
    [First, Second] = lists:sort(filelib:wildcard(binary_to_list(Path) ++ ".replaced-*")),
    ?assertEqual({true, {ok, <<"damaged">>}}, {is_saved(First, [theirs]), file:read_file(Second)}),
    stop(Supervisor).

frees_its_filter_at_a_shutdown_if_asked(Path) ->
    {ok, Supervisor} = start(Path, [{on_stop, free}]),
    [Filter] = test_support:parallel([fun() -> term_to_binary(cuckoo_filter:whereis(owned)) end]),
    ok = cuckoo_filter:add(owned, a),
    crash(Supervisor),
    gen_server:stop(owner(Supervisor), a_fault, infinity),
    eventually(fun() -> is_pid(owner(Supervisor)) andalso is_process_alive(owner(Supervisor)) end),
    ok = cuckoo_filter:add(owned, b),
    ?assert(test_support:is_alive(Filter)),
    stop(Supervisor),
    ?assertError(badarg, cuckoo_filter:whereis(owned)),
    ?assert(is_saved(Path, [a, b]) andalso eventually(fun() -> not test_support:is_alive(Filter) end)).

says_how_its_saves_and_fills_have_gone(Path) ->
    Before = os:system_time(millisecond),
    {ok, Supervisor} = start(Path, [
        {save_interval, infinity} | source(fun(_) -> hd([ok || get(is_down) =/= true] ++ [error]) end)
    ]),
    Info = fun() -> map_get(owner, cuckoo_filter:info(owned)) end,
    #{filled_at := Filled} = First = Info(),
    Pid = owner(Supervisor),
    ?assertEqual(#{pid => Pid, path => Path, saved_at => undefined, filled_at => Filled, error => undefined}, First),
    ?assert(Filled >= Before andalso lists:member(owned, cuckoo_filter:names())),
    put(is_down, true),
    [{error, _}, ok] = [cuckoo_filter:refresh(owned), cuckoo_filter:sync(owned)],
    ?assertMatch(#{saved_at := At, filled_at := Filled, error := {source_failed, error}} when is_integer(At), Info()),
    block(Path),
    {error, enotdir} = cuckoo_filter:sync(owned),
    ?assertMatch(#{error := enotdir}, Info()),
    [ok, ok] = [file:delete(filename:dirname(Path)), cuckoo_filter:sync(owned)],
    ?assertMatch(#{error := {source_failed, error}}, Info()),
    erase(is_down),
    {ok, _} = cuckoo_filter:refresh(owned),
    ?assertMatch(#{error := undefined}, Info()),
    stop(Supervisor),
    ?assertEqual({undefined, ok}, {Info(), cuckoo_filter:unregister(owned)}),
    ?assertNot(lists:member(owned, cuckoo_filter:names())).

names_the_option_that_differs(Path) ->
    ok = filelib:ensure_dir(Path),
    ok = cuckoo_filter:save(filled(100, [a]), Path),
    [Line] = logged(fun() -> refusal(Path, [{false_positive_rate, 1.0e-12}]) end),
    ?assertEqual({1, 0}, {mentions("false_positive_rate is not 1.0e-12", [Line]), mentions("fingerprint_size", [Line])}),
    ok = file:write_file(Path, <<>>),
    Lines = logged(fun() -> refusal(Path, []) end),
    ?assertEqual({1, 0}, {mentions("is empty", Lines), mentions("legacy", Lines)}).

takes_any_capacity_for_a_filter_that_grows(Path) ->
    Rows = lists:seq(1, 10000),
    Options = [grow, {on_stop, free}, {false_positive_rate, 1.0e-6}],
    {ok, First} = start(Path, Options ++ source({cuckoo_filter, add_many, [Rows]})),
    #{tables := 7, memory := Grown} = cuckoo_filter:info(owned),
    {ok, _} = cuckoo_filter:refresh(owned),
    ?assertMatch(#{tables := 1, capacity := 10000, memory := Memory} when Memory < Grown, cuckoo_filter:info(owned)),
    ?assertEqual([], logged(fun() -> stop(First) end)),
    {ok, Second} = start(Path, Options),
    ?assertEqual({true, 10000}, {finds_all(owned, Rows), cuckoo_filter:capacity(owned)}),
    stop(Second).

%% A closure of the library's own would not outlast the second version.
restarts_with_its_seed_after_an_upgrade(_) ->
    #{start := {_, _, [#{seed := {hidden, Fun}}]}} = cuckoo_filter:child_spec(#{name => n, capacity => 1, seed => 77}),
    ?assertEqual({module, erl_eval}, erlang:fun_info(Fun, module)),
    {ok, Supervisor} = start(undefined, [{seed, 77}]),
    ok = cuckoo_filter:unregister(owned),
    crash(Supervisor),
    ?assertMatch(#{seed := 77}, cuckoo_filter:info(owned)),
    stop(Supervisor).

%% The handler stands in for the `telemetry' application.
events_test_() ->
    Run = fun(Folder) ->
        Source = "execute(Event, Measurements, Metadata) -> listener ! {Event, Measurements, Metadata}.",
        File = filename:join(Folder, "telemetry.erl"),
        ok = file:write_file(File, ["-module(telemetry). -export([execute/3]). ", Source, $\n]),
        {ok, telemetry, Code} = compile:file(File, [binary]),
        test_support:in_vm("", fun() ->
            {module, _} = code:load_binary(telemetry, File, Code),
            register(listener, self()),
            {ok, _} = start(filename:join(Folder, "f"), [{ttl, 70}, {save_interval, 10} | source(fun(_) -> ok end)]),
            {error, _} = cuckoo_filter:rebuild(owned, 10, fun(_) -> error end),
            ?assertThrow(up, cuckoo_filter:rebuild(owned, 10, fun(_) -> throw(up) end)),
            Status =
                receive
                    {[cuckoo_filter, status], Usage, #{name := owned}} -> lists:sort(maps:keys(Usage))
                end,
            [Status | lists:map(fun span/1, [fill, save, rotate, rebuild, rebuild])]
        end)
    end,
    Status = [capacity, false_positive_rate, memory, refused, seconds_since_fill, size],
    Expected = [Status, ok, ok, ok, {error, {source_failed, error}}, {throw, up}],
    {timeout, 60, ?_assertEqual(Expected, test_support:in_folder(Run))}.

span(Work) ->
    Context =
        receive
            {[cuckoo_filter, Work, start], #{system_time := _}, #{name := owned, telemetry_span_context := Ref}} -> Ref
        end,
    receive
        {[_, Work, stop], #{duration := _}, #{telemetry_span_context := Context, result := Result}} ->
            Result;
        {[_, Work, exception], #{duration := _}, #{telemetry_span_context := Context, kind := Kind, reason := Why}} ->
            {Kind, Why}
    end.

bad_options_are_raised_by_child_spec_test() ->
    [
        assert_raises(badarg, 1, Words, fun() -> cuckoo_filter:child_spec(Options) end)
     || {Words, Options} <- [
            {"name", #{capacity => 1}},
            {"capacity", #{name => n}},
            {"save_interval", #{name => n, capacity => 1, save_interval => 0}},
            {"source", #{name => n, capacity => 1, source => {m, f, a}}},
            {"on_mismatch", #{name => n, capacity => 1, on_mismatch => ignore}},
            {"on_stop", #{name => n, capacity => 1, on_stop => drop}},
            {"ttl", #{name => n, capacity => 1, ttl => 0}},
            {"leave out source", #{name => n, capacity => 1, path => "f", source => {m, f, []}}},
            {"no option pth", #{name => n, capacity => 1, pth => "f"}},
            {"path", #{name => n, capacity => 1, path => 5}},
            {"bucket_size", #{name => n, capacity => 1, bucket_size => 0}}
        ]
    ].
