#!/usr/bin/env escript
%% Fails if a module imports one on a higher floor, or if any imports go round in a circle.
%%
%%     scripts/check_floors.escript EBIN
-mode(compile).

%% From the top.
-define(FLOORS, [
    ["src"],
    ["src/owner"],
    ["src/cluster"],
    ["src/cluster/protocol"],
    ["src/service"],
    ["src/calls"],
    ["src/native"]
]).

-spec main([string()]) -> ok.
main([Ebin]) ->
    Floors = maps:from_list([
        {list_to_atom(filename:basename(File, ".erl")), Depth}
     || {Depth, Folders} <- lists:enumerate(?FLOORS), Folder <- Folders, File <- filelib:wildcard(Folder ++ "/*.erl")
    ]),
    {ok, Xref} = xref:start([{xref_mode, functions}]),
    {ok, [_ | _] = Modules} = xref:add_directory(Xref, Ebin, [{warnings, false}]),
    {ok, Imports} = xref:q(Xref, "strict ME ||| AM"),
    {ok, Circles} = xref:q(Xref, "components (strict ME ||| AM)"),
    Faults =
        [{on_no_floor, Module} || Module <- Modules, not is_map_key(Module, Floors)] ++
            [{imports_upwards, From, To} || {From, To} <- Imports, map_get(From, Floors) > map_get(To, Floors)] ++
            [{circle, Circle} || Circle <- Circles],
    [io:format(standard_error, "~p~n", [Fault]) || Fault <- Faults],
    halt(min(length(Faults), 1)).
