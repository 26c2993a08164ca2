# ExDoc's settings, given the application's keys. `make docs` builds the site.
#
# The site is one flat folder. So it gets copies of the pages with their links changed to match, and a
# page for each example.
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
    Guides:
      pages.(~w(deduplicate-a-stream guard-a-database blocklist-on-every-node)) ++
        pages.(~w(ship-a-large-list running-a-cluster testing-an-application)) ++
        pages.(~w(when-not-to-use-it)),
    Reference:
      pages.(~w(options expiry snapshots refreshing nodes guarantees performance)) ++
        pages.(~w(building switching)) ++ [copy.("CHANGELOG.md")],
    Examples: examples,
    Internals:
      pages.(~w(architecture snapshot-format hashing)) ++
        [quoted.("LICENSE", "license.md", "Licence", "text")]
  ]

  # A function that ends in ! or ? is in the group of the one that does not.
  functions = [
    Creating: ~w(new from_enumerable),
    "One element": ~w(add add_new contains count delete),
    Batches: ~w(add_many add_new_many contains_many delete_many),
    "Names and rebuilds": ~w(register whereis unregister rebuild refresh),
    "Owners and clusters": ~w(child_spec start_link ready),
    "The whole filter": ~w(size capacity info clear rotate compatible merge merge_into),
    Snapshots: ~w(export import from_binary save sync load),
    Hashes: ~w(hash add_hash contains_hash delete_hash contains_fingerprint),
    Errors: ~w(format_error)
  ]

  is_among = fn doc, names ->
    doc[:kind] == :function and String.replace("#{doc[:name]}", ["!", "?"], "") in names
  end

  [
    main: "readme",
    groups_for_docs: for({group, names} <- functions, do: {group, &is_among.(&1, names)}),
    extras: [copy.("README.md") | Enum.concat(Keyword.values(groups))],
    groups_for_extras:
      for({group, extras} <- groups, do: {group, Enum.map(extras, &"#{elem(&1, 0)}")}),
    assets: %{"docs/charts" => "charts"},
    source_url: with({_, url} <- List.keyfind(app[:links], ~c"Source", 0), do: to_string(url)),
    source_ref: "v#{app[:vsn]}",
    formatters: ["html"]
  ]
end
