%% Shared by the EUnit tests.
-module(test_support).

-include_lib("stdlib/include/assert.hrl").

-export([filled/2, filled/3, finds_all/2, parallel/1, explain/1, assert_raises/4]).
-export([fixture/1, preloadable/2, in_folder/1, in_copy/1, in_vm/2, start_vm/1, eventually/1, owner_tests/2]).
-export([needs/3, is_alive/1, logged/1, mentions/2, log/2]).

filled(Capacity, Elements) ->
    filled(Capacity, [], Elements).

filled(Capacity, Options, Elements) ->
    Filter = cuckoo_filter:new(Capacity, Options),
    ok = cuckoo_filter:add_many(Filter, Elements),
    Filter.

finds_all(Filter, Elements) ->
    lists:all(fun(Element) -> cuckoo_filter:contains(Filter, Element) end, Elements).

%% Runs each function in a process of its own, and returns their results.
parallel(Funs) ->
    Workers = [spawn_monitor(fun() -> exit({result, Fun()}) end) || Fun <- Funs],
    [
        receive
            {'DOWN', Monitor, _, _, {result, Result}} -> Result;
            {'DOWN', Monitor, _, _, Reason} -> error(Reason)
        end
     || {_, Monitor} <- Workers
    ].

%% The exception's reason, with the argument and the words that a shell would print.
explain(Fun) ->
    try Fun() of
        _ -> returned
    catch
        error:Reason:Stack ->
            [{cuckoo_filter, _, _, Info} | _] = Stack,
            #{module := Module} = proplists:get_value(error_info, Info),
            [{Position, Text}] = maps:to_list(Module:format_error(Reason, Stack)),
            {Reason, Position, Text}
    end.

assert_raises(Reason, Position, Words, Fun) ->
    Explained = explain(Fun),
    ?assertMatch({Reason, Position, _}, Explained),
    {_, _, Text} = Explained,
    ?assertNotEqual(nomatch, string:find(Text, Words), Text).

fixture(Name) ->
    filename:join([filename:dirname(?FILE), "..", "fixtures", Name]).

%% Compiles a fixture for `LD_PRELOAD'. With no C library of its own, it loads into a shell and into a VM that have
%% different ones.
preloadable(Fixture, Folder) ->
    Library = filename:join(Folder, Fixture ++ ".so"),
    "" = os:cmd(["cc -shared -fPIC -nostdlib -o '", Library, "' '", fixture(Fixture), "'"]),
    Library.

in_folder(Fun) ->
    Name = io_lib:format("cuckoo_filter-~s-~b", [os:getpid(), erlang:unique_integer([positive])]),
    Folder = filename:join(os:getenv("TMPDIR", os:getenv("TEMP", "/tmp")), Name),
    ok = file:make_dir(Folder),
    try
        Fun(Folder)
    after
        file:del_dir_r(Folder)
    end.

%% Calls `Fun' with the folder of a copy of the application.
in_copy(Fun) ->
    in_folder(fun(Folder) ->
        Copy = filename:join(Folder, "cuckoo_filter"),
        [
            begin
                ok = filelib:ensure_dir(filename:join(Copy, File)),
                {ok, _} = file:copy(filename:join(code:lib_dir(cuckoo_filter), File), filename:join(Copy, File))
            end
         || File <- filelib:wildcard("{ebin,priv}/*", code:lib_dir(cuckoo_filter))
        ],
        Fun(Copy)
    end).

%% Runs a function in a VM of its own, which has no distribution. `Setup' is a shell command, or `""'.
in_vm(Setup, Fun) ->
    Peer = start_vm(Setup),
    try
        peer:call(Peer, erlang, apply, [Fun, []], infinity)
    after
        peer:stop(Peer)
    end.

start_vm(Setup) ->
    Paths = [filename:dirname(code:which(Module)) || Module <- [cuckoo_filter, ?MODULE]],
    Exec =
        case Setup of
            "" -> erl();
            _ -> {"/bin/sh", ["-c", Setup ++ "\nexec \"$0\" \"$@\"", erl()]}
        end,
    Args = ["-pa" | Paths] ++ ["+S", "2", "-kernel", "logger_level", "none"],
    {ok, Peer, _} = peer:start(#{connection => standard_io, exec => Exec, args => Args, wait_boot => 120000}),
    Peer.

erl() ->
    os:find_executable("erl", filename:join(code:root_dir(), "bin")).

%% Returns the tests on a system that can run them. Elsewhere it says that they are skipped, and why.
needs(Need, What, Tests) ->
    IsLinux = os:type() =:= {unix, linux},
    {IsMet, System} =
        case Need of
            unix -> {element(1, os:type()) =:= unix, "a Unix system"};
            linux -> {IsLinux, "Linux"};
            preloading -> {IsLinux andalso os:getenv("EMULATED") =:= false, "Linux on a real CPU"}
        end,
    IsMet orelse io:format(user, "Skipped, as it needs ~s: ~s.~n", [System, What]),
    lists:flatten([Tests || IsMet]).

%% Runs each test in a process of its own, with a path in a folder that does not exist yet.
%% The log is not printed, and the name is freed afterwards.
owner_tests(Name, Tests) ->
    Run = fun(Test) ->
        process_flag(trap_exit, true),
        {ok, #{level := Level}} = logger:get_handler_config(default),
        ok = logger:set_handler_config(default, level, none),
        try
            in_folder(fun(Folder) -> Test(iolist_to_binary([Folder, "/new/f"])) end)
        after
            cuckoo_filter_nif:stop_clocks(undefined),
            explain(fun() -> cuckoo_filter:unregister(Name) end),
            logger:set_handler_config(default, level, Level)
        end
    end,
    [
        {spawn, {atom_to_list(element(2, erlang:fun_info(Test, name))), {timeout, 120, fun() -> Run(Test) end}}}
     || Test <- Tests
    ].

%% Waits for a condition. The test's own timeout is the limit.
eventually(Condition) ->
    Condition() orelse (timer:sleep(2) =:= ok andalso eventually(Condition)).

%% A serialised filter holds no reference, so it shows whether the filter still lives.
is_alive(Serialised) ->
    Size = fun() -> cuckoo_filter:size(binary_to_term(Serialised)) end,
    parallel([fun() -> explain(Size) end]) =:= [returned].

%% What is logged while `Work' runs.
logged(Work) ->
    ok = logger:add_handler(?MODULE, ?MODULE, #{config => self()}),
    try
        Work()
    after
        logger:remove_handler(?MODULE)
    end,
    (fun Take() ->
        receive
            {logged, Text} -> [Text | Take()]
        after 0 -> []
        end
    end)().

mentions(Words, Texts) ->
    length([Text || Text <- Texts, string:find(Text, Words) =/= nomatch]).

%% A logger handler.
log(#{msg := {Format, Args}}, #{config := Pid}) when is_list(Format) ->
    Pid ! {logged, lists:flatten(io_lib:format(Format, Args))};
log(_, _) ->
    ok.
