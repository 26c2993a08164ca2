%% VMs whose filter has a journal are killed with SIGKILL, again and again, under writers that add, delete and sync.
%% Each kill comes at a random moment, or inside a call to the disk that `failing_disk.c' counts to. After each, all
%% that was synced must hold. Meanwhile a second VM tries the same path.
-module(journal_kills).

-include_lib("stdlib/include/assert.hrl").

-export([alone/1, together/1, soak/1]).

-import(test_cluster, [on/2, call/3]).
-import(chaos, [pick/1]).

-define(NAME, shared).
%% How many kills one set of files lives through.
-define(ROUNDS, 6).
-define(WRITERS, 3).

shapes() ->
    [
        #{},
        #{grow => true, capacity => 100},
        #{ttl => 3600000, unique => true},
        #{ttl => 3600000, grow => true, capacity => 100}
    ].

%% Kills so many single VMs, and as many in clusters of three.
soak(Kills) ->
    Run = fun(Life, Vms) -> fun() -> lists:flatmap(Life, lists:seq(1, ceil(Kills / ?ROUNDS / Vms))) end end,
    Count = fun(Each) -> maps:map(fun(_, Same) -> length(Same) end, maps:groups_from_list(fun(X) -> X end, Each)) end,
    [
        io:format("~b kills of ~s lost and undid nothing that was synced: ~0p~n", [length(Each), What, Count(Each)])
     || {What, Each} <- lists:zip(
            ["one VM", "all three members"], test_support:parallel([Run(fun alone/1, 1), Run(fun together/1, 3)])
        )
    ].

%% Both return what each kill was aimed at, and where it fell.
alone(Seed) ->
    Compact = #{compact => true, false_positive_rate => 1.0e-10, fingerprint_size => undefined},
    life(Seed, 1, [Compact | shapes()], #{cluster => false}, [time, append, snapshot, rebuild, growth]).

together(Seed) ->
    life(Seed, 3, shapes(), #{}, [time, append, snapshot, growth]).

life(Seed, Count, Shapes, Options, Aims) ->
    test_cluster:run(fun() ->
        rand:seed(exsss, Seed),
        Shape = lists:nth(Seed rem length(Shapes) + 1, Shapes),
        Common = maps:merge(Shape, Options),
        Optionss = [Common#{path => test_cluster:path()} || _ <- lists:seq(1, Count)],
        Env = deployment:preload("failing_disk.c"),
        Possible = [Aim || Aim <- Aims, Aim =/= growth orelse is_map_key(grow, Shape)],
        Kills = [kill(Round, pick(Possible), Optionss, start(Optionss, Env, Seed)) || Round <- lists:seq(1, ?ROUNDS)],
        ?assertEqual([], filelib:wildcard(get(folder) ++ "/*.{replaced,probe}*")),
        start(Optionss, Env, Seed),
        Kills
    end).

%% Starts the VMs from their files, and checks them. Only the first one's calls to the disk count for a kill.
start([_ | Others] = Optionss, Env, Seed) ->
    _ = [file:delete(control(Name)) || Name <- ["armed", "fatal"]],
    Nodes = [deployment:boot(#{env => [{"DISK", get(folder)} | Env]}) | [deployment:boot() || _ <- Others]],
    deployment:keep_connected(Nodes),
    [?assertEqual({Seed, ok}, {Seed, test_cluster:start(Node, Each)}) || {Node, Each} <- lists:zip(Nodes, Optionss)],
    Others =:= [] orelse test_cluster:settle(Nodes),
    {Kept, Deleted} = synced(get(folder)),
    Wrong = fun(Node, Keys, Answer) -> length([Each || Each <- call(Node, contains_many, [Keys]), Each =/= Answer]) end,
    [
        ?assertEqual(
            {Seed, #{lost => 0, undone => 0, caught_up_by => []}},
            {Seed, #{
                lost => Wrong(Node, Kept, true),
                undone => Wrong(Node, Deleted, false),
                caught_up_by => lists:usort([How || {_, _, #{how := How}} <- test_cluster:events(Node)]) -- [replay]
            }},
            test_cluster:logged(Node)
        )
     || Node <- Nodes
    ],
    Nodes.

control(Name) ->
    filename:join(get(folder), Name).

kill(Round, Aim, [#{path := Path} = Options | _], [First | _] = Nodes) ->
    Rival = deployment:boot(),
    Folder = get(folder),
    Places = lists:seq(1, length(Nodes)),
    %% A rebuild may bring back what is deleted meanwhile.
    Ids = [{Round, Place, Writer, Aim =/= rebuild} || Place <- Places, Writer <- lists:seq(1, ?WRITERS)],
    [on(lists:nth(element(2, Id), Nodes), fun() -> start_writer(Id, Folder) end) || Id <- Ids],
    test_cluster:await(fun() -> lists:all(fun(Id) -> filelib:file_size(acks(Id, Folder)) > 0 end, Ids) end),
    EndRival = rival(Rival, Options),
    timer:sleep(rand:uniform(60)),
    Pids = [on(Node, fun os:getpid/0) || Node <- Nodes],
    Calls = rand:uniform(pick([4 | [Most || Aim =/= append, Most <- [12, 40]]])),
    {Armed, Arm, Fraction} = {control("armed"), lists:join(" ", [integer_to_list(Calls) | Pids]), rand:uniform()},
    Provoke = fun() -> provoke(Aim, Fraction, {Folder, Path}, fun() -> file:write_file(Armed, Arm) end) end,
    %% The node may be dead before it could answer.
    spawn(fun() -> on(First, Provoke) end),
    Aim =:= time andalso os:cmd(["kill -KILL " | lists:join(" ", Pids)]),
    test_cluster:await(fun() -> Aim =:= time orelse filelib:file_size(control("fatal")) > 0 end),
    lists:foreach(fun test_cluster:await_end/1, Nodes),
    EndRival(),
    ?assertEqual([], [file:read_file(File) || File <- filelib:wildcard(Folder ++ "/faults-*")]),
    {Aim, hd([binary_to_atom(Call) || {ok, Call} <- [file:read_file(control("fatal"))]] ++ [anywhere])}.

%% A second VM starts the same owner, as a release task does. It gets the path only if the first dies in time. Returns
%% a function that waits for that start, and then shuts the VM down or kills it.
rival(Node, #{path := Path} = Options) ->
    ?assertEqual({error, {path_in_use, Path}}, on(Node, fun() -> cuckoo_filter:save(cuckoo_filter:new(1), Path) end)),
    {_, Monitor} = spawn_monitor(fun() -> exit(test_cluster:start(Node, Options)) end),
    fun() ->
        receive
            {'DOWN', Monitor, _, _, ok} -> pick([true, false]) andalso test_cluster:stop(Node);
            {'DOWN', Monitor, _, _, Result} -> ?assertEqual({error, {path_in_use, Path}}, Result)
        end,
        test_cluster:kill(Node)
    end.

%% Brings about what the kill is aimed at, and calls `Arm' just before.
provoke(time, _, _, _) ->
    ok;
provoke(append, _, _, Arm) ->
    Arm();
%% Fills the journal nearly to its limit, and then past it.
provoke(snapshot, _, {_, Path}, Arm) ->
    Junk = lists:seq(1, 2000),
    Churn = fun() -> {ok, _} = {cuckoo_filter:add_many(?NAME, Junk), cuckoo_filter:delete_many(?NAME, Junk)} end,
    IsNearlyFull = fun() -> filelib:file_size(Path ++ ".journal") > max(filelib:file_size(Path), 1 bsl 20) - 150000 end,
    test_support:eventually(fun() ->
        Churn(),
        cuckoo_filter:sync(?NAME) =:= ok andalso IsNearlyFull()
    end),
    Arm(),
    [Churn() || _ <- [1, 2, 3]];
provoke(rebuild, Fraction, {Folder, _}, Arm) ->
    cuckoo_filter:rebuild(?NAME, map_get(capacity, cuckoo_filter:info(?NAME)), fun(New) ->
        Fraction < 0.3 andalso Arm() =:= ok andalso timer:sleep(20),
        ok = cuckoo_filter:add_many(New, rows(Folder)),
        Arm()
    end);
provoke(growth, _, _, Arm) ->
    Tables = fun() -> map_get(tables, cuckoo_filter:info(?NAME)) end,
    Before = Tables(),
    Fill = fun Fill() ->
        Tables() > Before orelse
            (cuckoo_filter:add_many(?NAME, [erlang:unique_integer() || _ <- lists:seq(1, 200)]) =:= ok andalso Fill())
    end,
    Fill(),
    Arm().

%%% The writers

%% In each step a writer adds keys that stay and keys that it deletes two steps later.
keys(Id, Step, Fate) ->
    [{Id, Step, Fate, Number} || Step > 0, Number <- lists:seq(1, 5)].

acks(Id, Folder) ->
    filename:join(Folder, "synced-" ++ binary_to_list(binary:encode_hex(term_to_binary(Id)))).

%% Its file has a byte for each step that is synced.
start_writer(Id, Folder) ->
    spawn(fun() ->
        {ok, Acks} = file:open(acks(Id, Folder), [append, raw]),
        try
            write(Id, 1, Acks)
        catch
            Class:Reason:Stack ->
                file:write_file(filename:join(Folder, "faults-1"), io_lib:format("~p", [{Class, Reason, Stack}]))
        end
    end).

write({_, _, _, Deletes} = Id, Step, Acks) ->
    ok = cuckoo_filter:add_many(?NAME, keys(Id, Step, stays)),
    [ok = cuckoo_filter:add(?NAME, Key) || Deletes, Key <- keys(Id, Step, goes)],
    [ok = cuckoo_filter:delete(?NAME, Key) || Deletes, Key <- keys(Id, Step - 2, goes)],
    ok = cuckoo_filter:sync(?NAME),
    ok = file:write(Acks, "x"),
    timer:sleep(Step rem 3),
    write(Id, Step + 1, Acks).

steps(Folder) ->
    [
        {binary_to_term(binary:decode_hex(list_to_binary(Hex))), filelib:file_size(filename:join(Folder, File))}
     || "synced-" ++ Hex = File <- filelib:wildcard("synced-*", Folder)
    ].

%% The keys that must be there, and those that must not.
synced(Folder) ->
    Steps = steps(Folder),
    {
        [Key || {Id, Last} <- Steps, Step <- lists:seq(1, Last), Key <- keys(Id, Step, stays)],
        [Key || {Id, Last} <- Steps, Step <- lists:seq(1, Last), Key <- keys(Id, Step - 2, goes)]
    }.

%% A writer may have added the keys of its next step.
rows(Folder) ->
    [Key || {Id, Last} <- steps(Folder), Step <- lists:seq(1, Last + 1), Key <- keys(Id, Step, stays)].
