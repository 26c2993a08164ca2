%% The application, in VMs that have not started it.
-module(application_tests).

-include_lib("eunit/include/eunit.hrl").

-import(test_support, [in_vm/2, in_folder/1]).

is_running() ->
    lists:keymember(cuckoo_filter, 1, application:which_applications()).

it_starts_for_the_first_name_test_() ->
    Script = fun() ->
        ok = cuckoo_filter:add(cuckoo_filter:new(10), a),
        Before = is_running(),
        ok = cuckoo_filter:add(cuckoo_filter:new(10, [{name, seen}]), a),
        After = is_running(),
        ok = application:stop(cuckoo_filter),
        {Before, After, cuckoo_filter:contains(seen, a), cuckoo_filter:unregister(seen)}
    end,
    {timeout, 60, ?_assertEqual({false, true, true, ok}, in_vm("", Script))}.

%% The owner is in an application that started earlier, so this one has stopped when it makes its last save.
an_owner_that_outlasts_it_saves_and_lets_the_vm_stop_test_() ->
    [
        {timeout, 60, fun() ->
            in_folder(fun(Folder) ->
                Options = #{name => seen, capacity => 10, path => filename:join(Folder, "f"), on_stop => free},
                add_and_stop(Options#{cluster => IsClustered}),
                ?assert(cuckoo_filter:contains(element(2, cuckoo_filter:load(map_get(path, Options))), a))
            end)
        end}
     || IsClustered <- [false, true]
    ].

add_and_stop(Options) ->
    Peer = test_support:start_vm(""),
    Monitor = monitor(process, Peer),
    unlink(Peer),
    Script = fun() ->
        {ok, _} = supervisor:start_child(kernel_safe_sup, cuckoo_filter:child_spec(Options)),
        cuckoo_filter:add(seen, a)
    end,
    ok = peer:call(Peer, erlang, apply, [Script, []], infinity),
    ok = peer:cast(Peer, init, stop, []),
    receive
        {'DOWN', Monitor, _, _, _} -> ok
    end.
