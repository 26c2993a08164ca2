# ExDoc's settings, given the application's keys. `make docs` builds the site.
#
# The site is one folder, so it gets copies of the pages whose links say so, and a page for each example.
fn app ->
  folder = Path.join(Mix.Project.build_path(), "pages")
  File.mkdir_p!(folder)

  page = fn source, name, text ->
    File.write!(Path.join(folder, name), text)
    {String.to_atom(Path.join(folder, name)), source: source}
  end

  copy = fn source ->
    text =
      File.read!(source)
      |> String.replace(~r"\]\((?:\.\./)?examples/(\w+)\.exs", "](example-\\1.html")
      |> String.replace(["](docs/", "](../"], "](")

    page.(source, Path.basename(source), text)
  end

  quoted = fn source, name, title, language ->
    page.(source, name, "# #{title}\n\n```#{language}\n#{File.read!(source)}```\n")
  end

  pages = fn names -> Enum.map(names, &copy.("docs/#{&1}.md")) end

  examples =
    for source <- Path.wildcard("examples/*.exs"),
        do:
          quoted.(
            source,
            "example-#{Path.basename(source, ".exs")}.md",
            Path.basename(source),
            "elixir"
          )

  groups = [
    Guides: pages.(~w(deduplicate-a-stream guard-a-database blocklist-on-every-node)),
    Reference:
      pages.(~w(options expiry snapshots nodes guarantees performance building switching)),
    Examples: examples,
    Internals:
      pages.(~w(architecture snapshot-format hashing)) ++
        [quoted.("LICENSE", "license.md", "Licence", "text")]
  ]

  [
    main: "readme",
    extras: [copy.("README.md") | Enum.concat(Keyword.values(groups))],
    groups_for_extras:
      for({group, extras} <- groups, do: {group, Enum.map(extras, &"#{elem(&1, 0)}")}),
    assets: %{"docs/charts" => "charts"},
    source_url: with({_, url} <- List.keyfind(app[:links], ~c"Source", 0), do: to_string(url)),
    source_ref: "v#{app[:vsn]}",
    formatters: ["html"]
  ]
end
