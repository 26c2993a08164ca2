%% The application's supervisor. It holds the table of notes, and runs the registrar and any stand-ins.
-module(cuckoo_filter_sup).

-behaviour(supervisor).

-include("cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([init/1]).

%% A restart of the registrar loses nothing, so the supervisor allows many.
-spec init([]) -> {ok, {supervisor:sup_flags(), [supervisor:child_spec()]}}.
init([]) ->
    cuckoo_filter_notes:create(),
    _ = lists:keymember(elixir, 1, application:which_applications(infinity)) andalso sync_at_exit('Elixir.System'),
    Registrar = #{id => registrar, start => {cuckoo_filter_registrar, start_link, []}},
    {ok, {#{intensity => 1000, period => 1}, [Registrar]}}.

%% An Elixir script halts without shutting its owners down. The module is an argument so that xref and dialyzer do not
%% look for it.
-spec sync_at_exit(module()) -> ok.
sync_at_exit(System) ->
    System:at_exit(fun cuckoo_filter_request:sync_all/1).
