%% Real nodes on this machine, which listen on loopback. They connect only when asked, unless they come from
%% `deployment'. The test talks to them by their standard input, so no split cuts it off.
%%
%% Their database is a folder. Writers append a row to a file, add its key, and append each `ok' to
%% another, so both outlast a kill.
-module(test_cluster).

-include_lib("stdlib/include/assert.hrl").
-include("../../src/cluster/cuckoo_filter_view.hrl").

-export([run/1, boot/0, boot/1, on/2, call/3, name/1, connect/2, cut/2, mesh/1, signal/2, kill/1, shut_down/1]).
-export([start/2, stop/1, member/2, members/2, source/0, fills/1, database/1, write/1, await_writes/0]).
-export([await_end/1, status/1, settle/1, missing/1, check/1, crash/2, init/1, fill/2]).
-export([
    quiet/1,
    booted/1,
    names/1,
    found/2,
    await/1,
    tests/1,
    path/0,
    forget_writes/1,
    stop_writing/1,
    logged/1,
    events/1,
    log/2,
    keep/2,
    owner/1
]).

-define(NAME, shared).
-define(PATIENCE, list_to_integer(os:getenv("PATIENCE", "60000"))).

-record(node, {name, peer, os_pid}).

tests(Tests) ->
    test_support:needs(unix, "real nodes, which are frozen and killed with signals", [
        {spawn, {
            atom_to_list(element(2, erlang:fun_info(Test, name))),
            {timeout, 5 * ?PATIENCE div 1000, fun() -> run(Test) end}
        }}
     || Test <- Tests
    ]).

run(Test) ->
    test_support:in_folder(fun(Folder) ->
        put(folder, Folder),
        put(nodes, []),
        put(cookie, integer_to_list(erlang:phash2({Folder, os:system_time()}))),
        try
            Test()
        after
            lists:foreach(fun kill/1, get(nodes))
        end
    end).

boot() ->
    boot([filename:dirname(code:which(cuckoo_filter))]).

%% The process dictionary may have an `address', `flags' and an `env' for it, and say that it `has_defaults'.
boot(Paths) ->
    Given = fun(Key, Default) -> hd([Value || Value <- [erase(Key)], Value =/= undefined] ++ [Default]) end,
    Address = Given(address, {127, 0, 0, 1}),
    Settings =
        case Given(has_defaults, false) of
            true -> "-kernel logger_level none";
            false -> "-connect_all false -kernel logger_level none dist_auto_connect never"
        end,
    Args =
        ["-pa", filename:dirname(code:which(?MODULE)) | Paths] ++ ["-setcookie", get(cookie)] ++
            string:lexemes("+S 2 +sbwt none +sbwtdcpu none +sbwtdio none " ++ Settings, " ") ++
            [
                lists:flatten(io_lib:format("~w", [Term]))
             || Term <- [inet_dist_use_interface, Address, inet_dist_connect_options, [{ip, Address}]]
            ] ++ Given(flags, []),
    {ok, Peer, Name} = peer:start(#{
        name => peer:random_name(),
        host => inet:ntoa(Address),
        longnames => true,
        connection => standard_io,
        args => Args,
        exec => filename:join(code:root_dir(), "bin/erl"),
        env => [{"ERL_EPMD_ADDRESS", os:getenv("ERL_EPMD_ADDRESS", "127.0.0.1")} | Given(env, [])],
        wait_boot => 120000
    }),
    Node = #node{name = Name, peer = Peer, os_pid = peer:call(Peer, os, getpid, [])},
    put(nodes, [Node | get(nodes)]),
    Code = telemetry(),
    on(Node, fun() -> listen(Code) end),
    Node.

%% Keeps what the node logs, and its events: the module stands in for the `telemetry' application.
listen(Code) ->
    Caller = self(),
    spawn(fun() ->
        Caller ! ets:new(?MODULE, [named_table, public, ordered_set]),
        timer:sleep(infinity)
    end),
    receive
        ?MODULE -> ok
    end,
    ok = logger:remove_handler(default),
    ok = logger:add_handler(?MODULE, ?MODULE, #{}),
    ok = logger:set_primary_config(level, info),
    {module, _} = code:load_binary(telemetry, "telemetry.erl", Code).

telemetry() ->
    Source = [
        "-module(telemetry).",
        "-export([execute/3]).",
        "execute(Event, Measurements, Metadata) -> "
        "test_cluster:keep(event, {Event, Measurements, Metadata})."
    ],
    {ok, telemetry, Code} = compile:forms([
        element(2, erl_parse:parse_form(element(2, erl_scan:string(Form))))
     || Form <- Source
    ]),
    Code.

log(#{msg := {"cuckoo_filter" ++ _ = Format, Args}, level := Level}, _) ->
    keep(log, lists:flatten(io_lib:format("~s: " ++ Format, [Level | Args])));
log(#{msg := {report, #{label := {gen_server, terminate}, reason := {Reason, [_ | _]} = Crash}}}, _) when
    Reason =/= killed
->
    keep(log, lists:flatten(io_lib:format("crash: ~0P", [Crash, 40])));
log(_, _) ->
    ok.

%% A test may give the node a handler of its own for either kind.
keep(Kind, Item) ->
    ets:insert(?MODULE, {erlang:unique_integer([monotonic]), Kind, Item}),
    (persistent_term:get({handler, Kind}, fun(_) -> ok end))(Kind).

%% The lines that the library has logged on a node, each after its level.
logged(Node) ->
    on(Node, fun() -> ets:select(?MODULE, [{{'_', log, '$1'}, [], ['$1']}]) end).

events(Node) ->
    on(Node, fun() -> ets:select(?MODULE, [{{'_', event, '$1'}, [], ['$1']}]) end).

booted(Others) ->
    Node = boot(),
    connect(Node, Others),
    Node.

%% Members with no writers.
quiet(Optionss) ->
    Nodes = [boot() || _ <- Optionss],
    mesh(Nodes),
    [ok = start(Node, Options) || {Node, Options} <- lists:zip(Nodes, Optionss)],
    Nodes.

names(Nodes) ->
    lists:sort(lists:map(fun name/1, Nodes)).

found(Nodes, Elements) ->
    lists:usort([call(Node, contains_many, [Elements]) || Node <- Nodes]).

path() ->
    filename:join(get(folder), "snapshot-" ++ integer_to_list(erlang:unique_integer([positive]))).

owner(Node) ->
    on(Node, fun() -> element(2, hd(supervisor:which_children(?MODULE))) end).

name(#node{name = Name}) ->
    Name.

on(#node{peer = Peer}, Fun) ->
    peer:call(Peer, erlang, apply, [Fun, []], ?PATIENCE).

call(Node, Function, Args) ->
    on(Node, fun() -> apply(cuckoo_filter, Function, [?NAME | Args]) end).

connect(Node, Others) ->
    [
        await(fun() -> on(Node, fun() -> net_kernel:connect_node(name(Other)) end) end)
     || Other <- Others, Other =/= Node
    ].

mesh(Nodes) ->
    [connect(Node, Nodes) || Node <- Nodes].

cut(Node, Others) ->
    [on(Node, fun() -> disconnect_node(name(Other)) end) || Other <- Others],
    [await(fun() -> not lists:member(name(Node), on(Other, fun erlang:nodes/0)) end) || Other <- Others].

signal(Signal, #node{os_pid = OsPid}) ->
    "" = os:cmd("kill -" ++ Signal ++ " " ++ OsPid).

kill(#node{peer = Peer} = Node) ->
    is_process_alive(Peer) andalso signal("KILL", Node),
    await_end(Node).

await_end(#node{peer = Peer} = Node) ->
    Monitor = monitor(process, Peer),
    receive
        {'DOWN', Monitor, _, _, _} -> put(nodes, get(nodes) -- [Node])
    end.

%% Its writers outlive its owner for a moment.
shut_down(Node) ->
    stop(Node),
    timer:sleep(20),
    kill(Node).

init(Options) ->
    {ok, {#{intensity => 1000}, [cuckoo_filter:child_spec(Options)]}}.

start(Node, Options) ->
    Defaults = #{name => ?NAME, capacity => 300000, fingerprint_size => 32, cluster => true},
    on(Node, fun() ->
        Caller = self(),
        spawn(fun() ->
            process_flag(trap_exit, true),
            Given = maps:filter(fun(_, Value) -> Value =/= undefined end, maps:merge(Defaults, Options)),
            Caller ! supervisor:start_link({local, ?MODULE}, ?MODULE, Given),
            receive
                {'EXIT', _, _} -> ok
            end
        end),
        receive
            {ok, _} -> ok;
            {error, {shutdown, {failed_to_start_child, _, Reason}}} -> {error, Reason}
        end
    end).

stop(Node) ->
    on(Node, fun() -> gen_server:stop(?MODULE) end).

%% A new node with a writer, which has joined the others.
member(Options, Others) ->
    Node = boot(),
    connect(Node, Others),
    ok = start(Node, Options),
    write(Node),
    Node.

members(Count, Options) ->
    Nodes = lists:foldl(fun(_, Others) -> Others ++ [member(Options, Others)] end, [], lists:seq(1, Count)),
    await_writes(),
    Nodes.

%% Kills one of the library's processes, and waits until there is an owner again.
crash(Node, Which) ->
    Owner = fun() -> element(2, hd(supervisor:which_children(?MODULE))) end,
    on(Node, fun() ->
        Victims =
            case Which of
                owner -> [Owner()];
                member -> [cuckoo_filter_view:member(?NAME)];
                registrar -> [whereis(cuckoo_filter_registrar)];
                any -> chaos:ours()
            end,
        [exit(Pid, kill) || Pid <- [lists:nth(rand:uniform(length(Victims)), Victims)], is_pid(Pid)],
        await(fun() ->
            Pid = Owner(),
            is_pid(Pid) andalso is_process_alive(Pid)
        end)
    end).

source() ->
    #{source => {?MODULE, fill, [get(folder)]}}.

fill(Filter, Folder) ->
    ok = file:write_file(filename:join(Folder, "fills-" ++ atom_to_list(node())), "x", [append]),
    case filelib:is_file(filename:join(Folder, "down")) of
        true -> {error, down};
        false -> cuckoo_filter:add_many(Filter, keys(Folder, "rows"))
    end.

%% How often each node has called its source.
fills(Nodes) ->
    [filelib:file_size(filename:join(get(folder), "fills-" ++ atom_to_list(name(Node)))) || Node <- Nodes].

database(down) -> ok = file:write_file(filename:join(get(folder), "down"), "");
database(up) -> ok = file:delete(filename:join(get(folder), "down")).

keys(Folder, Kind) ->
    [Key || File <- filelib:wildcard(Folder ++ "/" ++ Kind ++ "-*"), <<Key:64>> <= element(2, file:read_file(File))].

%% A write that raises, or is refused for any reason but room, is left in a file that fails `check/1'.
write(Node) ->
    {Folder, Id} = {get(folder), erlang:unique_integer([positive, monotonic])},
    File = fun(Kind) -> filename:join(Folder, lists:concat([Kind, "-", Id])) end,
    Writer = fun() ->
        [Rows, Acks] = [element(2, file:open(File(Kind), [append, raw])) || Kind <- [rows, acks]],
        try
            write(Rows, Acks, Id bsl 32)
        catch
            Class:Reason:Stack -> file:write_file(File(faults), io_lib:format("~p", [{Class, Reason, Stack}]))
        end
    end,
    on(Node, fun() -> register(writer, spawn(Writer)) end).

write(Rows, Acks, Key) ->
    ok = file:write(Rows, <<Key:64>>),
    Result =
        case Key rem 3 of
            0 -> cuckoo_filter:add(?NAME, Key);
            1 -> cuckoo_filter:add_new(?NAME, Key);
            2 -> cuckoo_filter:add_many(?NAME, [Key, Key])
        end,
    Result =:= ok andalso file:write(Acks, <<Key:64>>),
    Key rem 2 =:= 0 andalso timer:sleep(1),
    receive
        stop -> ok
    after 0 -> write(Rows, Acks, Key + 1)
    end.

%% Each writer finishes its call. The last add of a killed writer could still be on its way, and would rightly win
%% over a later clear.
stop_writing(Nodes) ->
    [on(Node, fun() -> stop_writer(whereis(writer)) end) || Node <- Nodes].

stop_writer(undefined) ->
    ok;
stop_writer(Writer) ->
    Monitor = monitor(process, Writer),
    Writer ! stop,
    receive
        {'DOWN', Monitor, _, _, _} -> ok
    end.

%% Empties the database, and the record of what was acknowledged.
forget_writes(Nodes) ->
    stop_writing(Nodes),
    lists:foreach(fun file:delete/1, filelib:wildcard(get(folder) ++ "/{rows,acks}-*")).

await_writes() ->
    Count = fun() ->
        lists:sum([filelib:file_size(File) || File <- filelib:wildcard(get(folder) ++ "/acks-*")]) div 8
    end,
    Before = Count(),
    await(fun() -> Count() > Before + 60 end).

status(Node) ->
    #{cluster := #{nodes := InStep, out_of_step := Others}} = call(Node, info, []),
    {InStep, Others}.

settle(Nodes) ->
    Settled = lists:duplicate(length(Nodes), {lists:sort(lists:map(fun name/1, Nodes)), []}),
    await(fun() -> lists:map(fun status/1, Nodes) =:= Settled end, fun() ->
        [{status(Node), logged(Node)} || Node <- Nodes]
    end).

%% How many acknowledged adds it lacks.
missing(Node) ->
    Folder = get(folder),
    on(Node, fun() -> length([false || false <- cuckoo_filter:contains_many(?NAME, keys(Folder, "acks"))]) end).

%% All come to be in step, and then each has every acknowledged add. A member that fell out of step
%% while it was looked at, as it may when the machine is slow, is looked at again.
check(Nodes) ->
    await_writes(),
    settle(Nodes),
    View = fun() -> (cuckoo_filter_view:get(?NAME))#view{ran = 0} end,
    Views = fun() -> [on(Node, View) || Node <- Nodes] end,
    Before = Views(),
    Missing = lists:map(fun missing/1, Nodes),
    ?assertEqual([], [Line || Node <- Nodes, "crash: " ++ _ = Line <- logged(Node)]),
    ?assertEqual([], [file:read_file(File) || File <- filelib:wildcard(get(folder) ++ "/faults-*")]),
    lists:sum(Missing) =:= 0 orelse (?assertNotEqual(Before, Views(), {missing, Missing}) =:= ok andalso check(Nodes)).

await(Condition) ->
    await(Condition, fun() -> Condition end).

await(Condition, Explain) ->
    Deadline = erlang:monotonic_time(millisecond) + ?PATIENCE,
    test_support:eventually(fun() ->
        Condition() orelse (erlang:monotonic_time(millisecond) > Deadline andalso error({never, Explain()}))
    end).
